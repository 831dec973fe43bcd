//! Builds the node's configuration. Flags take precedence, then `RINGCACHE_*` variables, then a TOML file, then
//! defaults.

mod file;
mod flags;
mod machine;

use std::ffi::{OsStr, OsString};
use std::net::{IpAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use clap::error::{ContextKind, ErrorKind};
use clap::{CommandFactory, FromArgMatches};
use ringcache_access::Access;
use ringcache_base::text;
use ringcache_cluster::{Settings, join_host_port};
use ringcache_persistence::PersistenceOptions;

use self::flags::{Flags, Mode};

/// With persistence a node can come back with its keys, so by default a slot with no copy up waits longer before it
/// restarts empty.
const LOSS_GRACE_WITH_DISKS_MS: u64 = 60_000;

pub(crate) enum Invocation {
    Node(Box<Config>, Arc<Access>),
    /// This holds the flags to pass on to each node.
    Dev(Vec<OsString>),
    HashPassword,
}

#[derive(Debug)]
pub(crate) struct Config {
    pub(crate) bind_ip: IpAddr,
    /// Zero lets the system choose.
    pub(crate) grpc_port: u16,
    pub(crate) peer_port: u16,
    pub(crate) http_port: u16,
    pub(crate) redis_port: u16,
    pub(crate) redis_cluster_port: u16,
    pub(crate) advertise: String,
    /// If no name was given, this is empty until the gRPC port is bound.
    pub(crate) name: String,
    pub(crate) zone: String,
    pub(crate) weight: Option<f64>,
    pub(crate) seeds: Vec<String>,
    pub(crate) data_dir: PathBuf,
    pub(crate) threads: usize,
    pub(crate) max_memory: u64,
    pub(crate) max_connections: usize,
    pub(crate) max_client_memory: usize,
    pub(crate) persistence: PersistenceOptions,
    /// The node listens beyond loopback without authentication.
    pub(crate) is_unguarded: bool,
    pub(crate) stop_timeout: Duration,
    pub(crate) log_level: tracing::Level,
    pub(crate) log_format: ringcache_telemetry::LogFormat,
    pub(crate) stop_with_stdin: bool,
    /// The cluster starts with these settings if this node founds it.
    pub(crate) settings: Settings,
}

/// Parses the command line. An error is one line of text. For `--help` or `--version`, this prints the text and exits.
pub(crate) fn parse(args: Vec<OsString>) -> Result<Invocation, String> {
    let mut flags = read_flags(command(), &args)?;
    match flags.mode {
        Some(Mode::Dev { flags }) => return Ok(Invocation::Dev(flags)),
        Some(Mode::HashPassword) => return Ok(Invocation::HashPassword),
        None => {}
    }
    if let Some(path) = flags.config {
        flags = read_flags(file::apply(command(), &path)?, &args)?;
    }
    let access = flags.access.clone();
    Ok(Invocation::Node(Box::new(resolve(flags)?), Arc::new(Access::new(access)?)))
}

/// Returns the flags' definition, without the variables that Kubernetes has set for a Service.
fn command() -> clap::Command {
    Flags::command().mut_args(|arg| if arg.get_env().is_some_and(is_service_link) { arg.env(None) } else { arg })
}

/// For a Service called `ringcache-redis`, Kubernetes sets `RINGCACHE_REDIS_PORT=tcp://10.0.0.1:6379` in every pod.
fn is_service_link(variable: &OsStr) -> bool {
    let is_link = |value: String| ["tcp://", "udp://", "sctp://"].iter().any(|scheme| value.starts_with(scheme));
    variable.as_encoded_bytes().ends_with(b"_PORT") && std::env::var(variable).is_ok_and(is_link)
}

/// Names the variable that a refused value came from, since clap's message names only the flag.
fn source_of_bad_value(command: &clap::Command, error: &clap::Error) -> Option<String> {
    let (flag, value) =
        (error.get(ContextKind::InvalidArg)?.to_string(), error.get(ContextKind::InvalidValue)?.to_string());
    let variable = command.get_arguments().find(|arg| arg.to_string() == flag)?.get_env()?;
    std::env::var(variable).ok()?.contains(&value).then(|| format!("; it comes from {}", variable.display()))
}

fn read_flags(mut command: clap::Command, args: &[OsString]) -> Result<Flags, String> {
    let matches = command.try_get_matches_from_mut(args);
    matches.and_then(|matches| Flags::from_arg_matches(&matches)).map_err(|error| match error.kind() {
        ErrorKind::DisplayHelp | ErrorKind::DisplayVersion => error.exit(),
        _ => {
            let text = error.to_string();
            let lines = text
                .lines()
                .map(str::trim)
                .take_while(|line| !line.starts_with("Usage:") && !line.starts_with("For more"));
            lines
                .filter(|line| !line.is_empty())
                .collect::<Vec<&str>>()
                .join("; ")
                .trim_start_matches("error: ")
                .to_owned()
                + &source_of_bad_value(&command, &error).unwrap_or_default()
        }
    })
}

fn resolve(flags: Flags) -> Result<Config, String> {
    let (host, grpc_port) = flags.listen;
    let unresolved = |error: std::io::Error| format!("cannot resolve {host:?} of --listen: {error}");
    let addresses: Vec<IpAddr> =
        (&*host, 0).to_socket_addrs().map_err(unresolved)?.map(|address| address.ip()).collect();
    let bind_ip = addresses
        .iter()
        .min_by_key(|ip| ip.is_ipv6())
        .copied()
        .ok_or(format!("{host:?} of --listen has no address"))?;
    let next_to_grpc = |given: Option<u16>, offset: u16, flag: &str| match (given, grpc_port) {
        (Some(port), _) | (None, port @ 0) => Ok(port),
        (None, port) => port.checked_add(offset).ok_or(format!("--listen leaves no port for {flag}; give one")),
    };
    flags.access.check(!bind_ip.is_loopback(), flags.seeds.iter().any(Option::is_some))?;
    let max_memory = flags.max_memory.unwrap_or_else(machine::default_max_memory);
    let mut settings = Settings::default();
    settings.weight_unit_bytes = Some(max_memory);
    if flags.persistence.mode != ringcache_persistence::Mode::None {
        settings.loss_grace_ms = Some(LOSS_GRACE_WITH_DISKS_MS);
    }
    for (name, value) in flags.settings.given() {
        settings.set(name, value).map_err(|expected| format!("invalid value '{value}' for '--{name}': {expected}"))?;
    }
    settings.check()?;
    let config = Config {
        bind_ip,
        grpc_port,
        peer_port: next_to_grpc(flags.peer_port, 1, "--peer-port")?,
        http_port: next_to_grpc(flags.http_port, 2, "--http-port")?,
        redis_port: flags.redis_port,
        redis_cluster_port: flags.redis_cluster_port,
        advertise: flags
            .advertise
            .unwrap_or_else(|| if bind_ip.is_unspecified() { machine::host_name() } else { host }),
        name: flags.name.unwrap_or_default(),
        zone: flags.zone.unwrap_or_default(),
        weight: flags.weight,
        seeds: flags.seeds.iter().flatten().map(|(host, port)| join_host_port(host, *port)).collect(),
        data_dir: flags.data_dir,
        threads: flags.threads.map_or_else(machine::threads, usize::from),
        max_memory,
        max_connections: flags.max_connections as usize,
        max_client_memory: flags.max_client_memory.unwrap_or_else(machine::default_max_client_memory) as usize,
        persistence: flags.persistence,
        is_unguarded: !bind_ip.is_loopback() && flags.access.is_open(),
        stop_timeout: flags.stop_timeout,
        log_level: flags.log_level,
        log_format: flags.log_format,
        stop_with_stdin: flags.stop_with_stdin,
        settings,
    };
    let ports = config.ports();
    for (index, (flag, port)) in ports.iter().enumerate() {
        if let Some((other, _)) = ports[..index].iter().find(|(_, other)| other == port && *port != 0) {
            return Err(format!("{other} and {flag} both have port {port}; each needs its own"));
        }
    }
    Ok(config)
}

impl Config {
    /// Returns each port with the flag that sets it.
    pub(crate) fn ports(&self) -> [(&'static str, u16); 5] {
        [
            ("--listen", self.grpc_port),
            ("--peer-port", self.peer_port),
            ("--http-port", self.http_port),
            ("--redis-port", self.redis_port),
            ("--redis-cluster-port", self.redis_cluster_port),
        ]
    }
}

/// Returns a warning for each environment variable that looks like a setting and is ignored. Other unknown `RINGCACHE_*`
/// variables are ignored, because Kubernetes derives such names from a service's name.
pub(crate) fn ignored_variables() -> Vec<String> {
    let command = Flags::command();
    let known: Vec<&str> = command.get_arguments().filter_map(|arg| arg.get_env()?.to_str()).collect();
    let distance = |name: &str| known.iter().map(|known| strsim::damerau_levenshtein(known, name)).min();
    let names = std::env::vars_os().filter_map(|(name, _)| name.into_string().ok());
    let near = names.filter(|name| name != "RINGCACHE_NODE" && matches!(distance(name), Some(1..=2)));
    let links = known.iter().filter(|name| is_service_link(name.as_ref()));
    let links = links.map(|name| format!("{name} holds the address of a Kubernetes Service, and not a port"));
    near.map(|name| text::unknown_setting(&name, known.iter().copied())).chain(links).collect()
}
