//! `ringcache dev` runs three node processes on this machine, for trying things out.

use std::ffi::OsString;
use std::fmt::Write as _;
use std::io::Write as _;
use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{join_all, select_all};
use ringcache_access::Access;
use ringcache_client::internal::Dialer;
use ringcache_proto::v1::StatusRequest;
use ringcache_proto::v1::cluster_client::ClusterClient;
use tokio::process::{Child, ChildStdin, Command};
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::{sleep, timeout};
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;

use crate::config::{self, Invocation};
use crate::signals::StopSignals;

const NODES: u16 = 3;
const HOST: &str = "127.0.0.1";
/// These flags differ from node to node, so `dev` chooses them itself.
const OWN_FLAGS: [&str; 8] = [
    "--listen",
    "--peer-port",
    "--http-port",
    "--redis-port",
    "--redis-cluster-port",
    "--data-dir",
    "--name",
    "--seeds",
];
const START_TIMEOUT: Duration = Duration::from_secs(60);
const STOP_TIMEOUT: Duration = Duration::from_secs(5);

/// Holds one node's ports, in the order of `OWN_FLAGS`.
#[derive(Clone, Copy)]
struct Ports([u16; 5]);

struct Process {
    name: String,
    ports: Ports,
    args: Vec<OsString>,
    log: PathBuf,
    child: Child,
    /// The node runs with `--stop-with-stdin`, so closing this pipe stops it.
    stdin: Option<ChildStdin>,
}

/// Refuses, before anything starts, flags that a node would refuse.
pub(crate) fn check_flags(flags: &[OsString]) -> Result<Arc<Access>, String> {
    let names = flags.iter().filter_map(|flag| flag.to_str()?.split('=').next());
    if let Some(own) = names.into_iter().find(|name| OWN_FLAGS.contains(name) || *name == "dev") {
        return Err(format!("dev chooses {own} itself; to choose it, start the nodes without dev"));
    }
    match config::parse(["ringcache".into()].into_iter().chain(flags.iter().cloned()).collect())? {
        Invocation::Node(_, access) => Ok(access),
        _ => Err("dev takes only a node's flags".into()),
    }
}

pub(crate) fn run(flags: Vec<OsString>, access: &Access) -> Result<(), String> {
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(|error| error.to_string())?;
    let directory = tempfile::Builder::new().prefix("ringcache-dev-").tempdir();
    let directory = directory.map_err(|error| format!("cannot make a temporary directory: {error}"))?;
    runtime.block_on(async {
        let mut signals = StopSignals::new()?;
        let mut hangup = signal(SignalKind::hangup()).map_err(|error| error.to_string())?;
        let mut nodes = start(directory.path(), &flags).map_err(|error| format!("cannot start the nodes: {error}"))?;
        let result = tokio::select! {
            result = supervise(&mut nodes, directory.path(), access) => result,
            () = signals.next() => Ok(()),
            _ = hangup.recv() => Ok(()),
        };
        nodes.iter_mut().for_each(|node| node.stdin = None);
        let _ = timeout(STOP_TIMEOUT, join_all(nodes.iter_mut().map(|node| node.child.wait()))).await;
        join_all(nodes.iter_mut().map(|node| node.child.kill())).await;
        result
    })
}

fn start(directory: &Path, flags: &[OsString]) -> std::io::Result<Vec<Process>> {
    let ports = choose_ports()?;
    let seeds: Vec<String> = ports.iter().map(|ports| ports.grpc()).collect();
    let spawn = |(number, ports): (u16, Ports)| {
        let name = format!("node-{number}");
        let values = [ports.grpc()].into_iter().chain(ports.0[1..].iter().map(u16::to_string)).map(OsString::from);
        let values = values.chain([directory.join(&name).into(), name.clone().into(), seeds.join(",").into()]);
        let own = OWN_FLAGS.into_iter().zip(values).flat_map(|(flag, value)| [flag.into(), value]);
        let args: Vec<OsString> = own.chain(flags.iter().cloned()).collect();
        let log = directory.join(format!("{name}.log"));
        let mut command = Command::new(std::env::current_exe()?);
        command.args(&args).arg("--stop-with-stdin").stdin(Stdio::piped()).stdout(Stdio::null());
        // In a process group of its own, a node does not get the terminal's Ctrl-C, and so is told to stop only once.
        let mut child = command.stderr(std::fs::File::create(&log)?).process_group(0).kill_on_drop(true).spawn()?;
        Ok(Process { name, ports, args, log, stdin: child.stdin.take(), child })
    };
    (1..).zip(ports).map(spawn).collect()
}

/// Chooses each node's ports: the usual ones where they are free, and random ones otherwise.
fn choose_ports() -> std::io::Result<Vec<Ports>> {
    let mut held: Vec<TcpListener> = Vec::new();
    let mut choose = |usual: u16| {
        // These ports lie below the ephemeral range, where an outgoing connection could take a port before its node
        // binds it.
        let others = (0..100).map(|_| rand::random_range(20_000..30_000));
        let listener = [usual].into_iter().chain(others).find_map(|port| TcpListener::bind((HOST, port)).ok());
        held.push(listener.ok_or_else(|| std::io::Error::other("no free port"))?);
        held[held.len() - 1].local_addr().map(|address| address.port())
    };
    let ports = |index: u16| {
        let (grpc, redis) = (7400 + 10 * index, 6379 + 2 * index);
        Ok(Ports([choose(grpc)?, choose(grpc + 1)?, choose(grpc + 2)?, choose(redis)?, choose(redis + 1)?]))
    };
    (0..NODES).map(ports).collect()
}

/// Waits for the cluster, says what to try, and then reports nodes that exit. Ends when none is left.
async fn supervise(nodes: &mut Vec<Process>, directory: &Path, access: &Access) -> Result<(), String> {
    let ports: Vec<Ports> = nodes.iter().map(|node| node.ports).collect();
    tokio::select! {
        settled = timeout(START_TIMEOUT, await_settled(&ports, &access.dialer)) => settled.map_err(|_| "the cluster did not form within a minute")?,
        node = next_exit(nodes) => {
            let log = std::fs::read_to_string(&node.log).unwrap_or_default();
            return Err(format!("{} did not start: {}", node.name, log.lines().last().unwrap_or("it said nothing")));
        }
    }
    print_ignoring_errors(&welcome(nodes, directory, access));
    while !nodes.is_empty() {
        let node = next_exit(nodes).await;
        let args: Vec<_> = node.args.iter().map(|arg| arg.to_string_lossy()).collect();
        print_ignoring_errors(&format!(
            "\n{} has exited. To bring it back:\n  {} {}\n",
            node.name,
            program("ringcache"),
            args.join(" ")
        ));
    }
    Err("every node has exited".into())
}

async fn next_exit(nodes: &mut Vec<Process>) -> Process {
    let (_, index, _) = select_all(nodes.iter_mut().map(|node| Box::pin(node.child.wait()))).await;
    nodes.remove(index)
}

async fn await_settled(ports: &[Ports], dialer: &Dialer) {
    for ports in ports {
        while is_settled(*ports, dialer).await != Some(true) {
            sleep(Duration::from_millis(50)).await;
        }
    }
}

async fn is_settled(ports: Ports, dialer: &Dialer) -> Option<bool> {
    let channel = dialer.dial(&ports.grpc()).await.ok()?;
    let status = ClusterClient::new(channel.clone()).status(StatusRequest::default()).await.ok()?.into_inner();
    let health = HealthClient::new(channel).check(HealthCheckRequest::default()).await.ok()?.into_inner();
    Some(status.settled && status.nodes.len() == usize::from(NODES) && health.status() == ServingStatus::Serving)
}

fn welcome(nodes: &[Process], directory: &Path, access: &Access) -> String {
    let mut text = format!("A ringcache cluster of {NODES} nodes is ready.\n\n");
    let _ = writeln!(text, "  {:8}{:9}{:17}{:17}{:17}HTTP", "NODE", "PID", "GRPC", "REDIS", "REDIS CLUSTER");
    for node in nodes {
        let [grpc, _, http, plain, cluster] = node.ports.0.map(|port| format!("{HOST}:{port}"));
        let _ =
            writeln!(text, "  {:8}{:<9}{grpc:17}{plain:17}{cluster:17}{http}", node.name, node.child.id().unwrap_or(0));
    }
    let [grpc, _, http, plain, cluster] = nodes[0].ports.0;
    let cachectl = program("cachectl") + &if grpc == 7400 { String::new() } else { format!(" --node {HOST}:{grpc}") };
    let last_pid = nodes[nodes.len() - 1].child.id().unwrap_or(0);
    let has_tls: bool = access.keyring().tls.is_some();
    let scheme: &str = if has_tls { "https" } else { "http" };
    let flags_hint: &str = if has_tls || access.has_users() { ", with the flags for your login or TLS" } else { "" };
    let _ = write!(
        text,
        "\nThe dashboard is at {scheme}://{HOST}:{http}/\n\nIn another terminal, try{flags_hint}:\n  {cachectl} status\n  {cachectl} set greeting hello\n  \
         redis-cli -p {plain} get greeting\n  redis-cli -c -p {cluster} get greeting\n  {cachectl} bench\n  \
         kill -9 {last_pid}    # then look at the status again\n\nLogs and data are in {}. Ctrl-C stops the nodes and removes it.\n",
        directory.display(),
    );
    text
}

/// Returns the command that runs `ringcache` or `cachectl` from the user's directory. Under `cargo run`, `cachectl` may
/// not have been built, so the command for it goes through Cargo.
fn program(name: &str) -> String {
    let directory = std::env::current_exe().ok().and_then(|path| Some(path.parent()?.to_owned())).unwrap_or_default();
    let is_on_path =
        std::env::var_os("PATH").is_some_and(|path| std::env::split_paths(&path).any(|entry| entry == directory));
    let path = directory.join(name);
    match std::env::current_dir().ok().and_then(|here| path.strip_prefix(here).ok()) {
        _ if is_on_path => name.into(),
        _ if std::env::var_os("CARGO").is_some() && name == "cachectl" => {
            "cargo run -q --release --bin cachectl --".into()
        }
        Some(relative) => format!("./{}", relative.display()),
        None => path.display().to_string(),
    }
}

/// Prints to standard output. `print!` would panic on a closed terminal, and leave the nodes without their supervisor.
fn print_ignoring_errors(text: &str) {
    let _ = std::io::stdout().write_all(text.as_bytes());
}

impl Ports {
    fn grpc(self) -> String {
        format!("{HOST}:{}", self.0[0])
    }
}
