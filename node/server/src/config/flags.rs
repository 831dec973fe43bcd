//! Defines the node's command-line flags. Their doc comments are the text of `--help`.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Parser, Subcommand};
use ringcache_proto::size;

const MIN_MEMORY_BYTES: u64 = 1 << 20;
const MAX_LABEL_BYTES: usize = 255;

/// A node of ringcache, a clustered cache that speaks gRPC and the Redis protocol.
#[derive(Parser)]
#[command(name = "ringcache", version, args_conflicts_with_subcommands = true, args_override_self = true)]
#[command(allow_negative_numbers = true)]
pub(super) struct Flags {
    #[command(subcommand)]
    pub(super) mode: Option<Mode>,
    /// A TOML file with any of these flags as its keys
    #[arg(long, env = "RINGCACHE_CONFIG", value_name = "FILE")]
    pub(super) config: Option<PathBuf>,
    /// The gRPC address, which is the node's address. Every port binds this host
    #[arg(long, env = "RINGCACHE_LISTEN", value_name = "HOST:PORT", default_value = "127.0.0.1:7400", value_parser = address)]
    pub(super) listen: (String, u16),
    /// The port for other nodes [default: the gRPC port + 1]
    #[arg(long, env = "RINGCACHE_PEER_PORT", value_name = "PORT")]
    pub(super) peer_port: Option<u16>,
    /// The port for the dashboard, /metrics, /healthz and /readyz [default: the gRPC port + 2]
    #[arg(long, env = "RINGCACHE_HTTP_PORT", value_name = "PORT")]
    pub(super) http_port: Option<u16>,
    /// The plain port, which looks like one Redis that holds the whole cluster
    #[arg(long, env = "RINGCACHE_REDIS_PORT", value_name = "PORT", default_value = "6379")]
    pub(super) redis_port: u16,
    /// The cluster port, which speaks the Redis Cluster protocol
    #[arg(long, env = "RINGCACHE_REDIS_CLUSTER_PORT", value_name = "PORT", default_value = "6380")]
    pub(super) redis_cluster_port: u16,
    /// The host by which clients and other nodes reach this one [default: the listen host]
    #[arg(long, env = "RINGCACHE_ADVERTISE", value_name = "HOST", value_parser = host)]
    pub(super) advertise: Option<String>,
    /// gRPC addresses to form or join a cluster through, the same on every node. Without any, the node founds its own
    #[arg(long, env = "RINGCACHE_SEEDS", value_name = "HOST:PORT,...", value_delimiter = ',', value_parser = seed)]
    pub(super) seeds: Vec<Option<(String, u16)>>,
    /// A name that stays the same across restarts. It decides which slots the node gets [default: its address]
    #[arg(long, env = "RINGCACHE_NAME", value_parser = label)]
    pub(super) name: Option<String>,
    /// A slot's copies go to different zones where possible
    #[arg(long, env = "RINGCACHE_ZONE", value_parser = label)]
    pub(super) zone: Option<String>,
    /// The node's share of the slots, relative to the others [default: its --max-memory over that of the cluster's founder]
    #[arg(long, env = "RINGCACHE_WEIGHT", value_parser = weight)]
    pub(super) weight: Option<f64>,
    /// Where the node keeps its identity, the cluster's map, and with --persistence its keys
    #[arg(long, env = "RINGCACHE_DATA_DIR", value_name = "DIR", default_value = "ringcache-data")]
    pub(super) data_dir: PathBuf,
    /// Threads that serve requests [default: one for each available core]
    #[arg(long, env = "RINGCACHE_THREADS", value_name = "N", value_parser = clap::value_parser!(u16).range(1..=256))]
    pub(super) threads: Option<u16>,
    /// The memory for data, such as 512MB [default: 75% of a cgroup's limit, else 25% of the machine's memory]
    #[arg(long, env = "RINGCACHE_MAX_MEMORY", value_name = "SIZE", value_parser = memory)]
    pub(super) max_memory: Option<u64>,
    /// How long a stopping node may take to hand over its slots
    #[arg(long, env = "RINGCACHE_STOP_TIMEOUT", value_name = "DURATION", default_value = "25s", value_parser = humantime::parse_duration)]
    pub(super) stop_timeout: Duration,
    /// error, warn, info, debug or trace
    #[arg(long, env = "RINGCACHE_LOG_LEVEL", value_name = "LEVEL", default_value = "info")]
    pub(super) log_level: tracing::Level,
    /// How each line of the log is written, on standard error
    #[arg(long, env = "RINGCACHE_LOG_FORMAT", value_name = "FORMAT", default_value = "text", ignore_case = true)]
    pub(super) log_format: ringcache_telemetry::LogFormat,
    /// Stops when standard input closes, so that `ringcache dev` leaves nothing behind even if it is killed
    #[arg(long, hide = true)]
    pub(super) stop_with_stdin: bool,
    /// The most connections on each port
    #[arg(long, env = "RINGCACHE_MAX_CONNECTIONS", value_name = "N", default_value = "20000")]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=1 << 24))]
    pub(super) max_connections: u32,
    /// The most that all connections' large requests and unread replies may hold, beyond --max-memory [default: 1GiB, or
    /// an eighth of a cgroup's limit if that is less]
    #[arg(long, env = "RINGCACHE_MAX_CLIENT_MEMORY", value_name = "SIZE", value_parser = memory)]
    pub(super) max_client_memory: Option<u64>,
    #[command(flatten)]
    pub(super) persistence: ringcache_persistence::PersistenceOptions,
    #[command(flatten)]
    pub(super) access: ringcache_access::SecurityOptions,
    #[command(flatten)]
    pub(super) settings: SettingFlags,
}

#[derive(Args)]
#[command(next_help_heading = "Cluster-wide settings, taken from the node that founds the cluster")]
pub(super) struct SettingFlags {
    /// Followers for each slot, from 0 to 4 [default: 1]
    #[arg(long, env = "RINGCACHE_REPLICAS", value_name = "N")]
    replicas: Option<String>,
    /// When writes are answered: async, or sync once the followers have them [default: async]
    #[arg(long, env = "RINGCACHE_ACK", value_name = "MODE")]
    ack: Option<String>,
    /// Refuses writes to a slot with fewer in-sync copies, the primary's included [default: 1]
    #[arg(long, env = "RINGCACHE_MIN_COPIES", value_name = "N")]
    min_copies: Option<String>,
    /// auto, a policy such as s3-fifo, or one of Redis's names such as volatile-lru [default: auto]
    #[arg(long, env = "RINGCACHE_EVICTION", value_name = "POLICY")]
    eviction: Option<String>,
    /// The share of --max-memory above which a node evicts in the background [default: 99%]
    #[arg(long, env = "RINGCACHE_HIGH_WATER", value_name = "PERCENT")]
    high_water: Option<String>,
    /// The share of --max-memory that pinned keys and their copies may take [default: 25%]
    #[arg(long, env = "RINGCACHE_PIN_QUOTA", value_name = "PERCENT")]
    pin_quota: Option<String>,
    /// The share of --max-memory that databases which do not evict may take, copies included [default: 50%]
    #[arg(long, env = "RINGCACHE_NO_EVICT_QUOTA", value_name = "PERCENT")]
    no_evict_quota: Option<String>,
    /// Rules by key prefix, such as 'session: sliding=30m; config: pin' [default: none]
    #[arg(long, env = "RINGCACHE_PREFIXES", value_name = "RULES")]
    prefixes: Option<String>,
    /// How long a node may be silent before it is replaced [default: 1s]
    #[arg(long, env = "RINGCACHE_FAILURE_TIMEOUT", value_name = "DURATION")]
    failure_timeout: Option<String>,
    /// How long a node may be down before its copies are rebuilt elsewhere [default: 5s]
    #[arg(long, env = "RINGCACHE_HEAL_DELAY", value_name = "DURATION")]
    heal_delay: Option<String>,
    /// How long a slot with no copy up waits before it restarts empty, or never [default: 15s, or 1m with --persistence]
    #[arg(long, env = "RINGCACHE_LOSS_GRACE", value_name = "DURATION")]
    loss_grace: Option<String>,
    /// How much one node sends each second to build new copies [default: 256MiB]
    #[arg(long, env = "RINGCACHE_COPY_RATE", value_name = "SIZE")]
    copy_rate: Option<String>,
    /// How long a Lua script may run [default: 1s]
    #[arg(long, env = "RINGCACHE_SCRIPT_TIMEOUT", value_name = "DURATION")]
    script_timeout: Option<String>,
    /// Runs a MULTI block with keys of several slots slot by slot, rather than refusing it [default: yes]
    #[arg(long, env = "RINGCACHE_SPLIT_TRANSACTIONS", value_name = "yes|no")]
    split_transactions: Option<String>,
    /// Which changes to keys are published, in Redis's letters, such as KEA [default: none]
    #[arg(long, env = "RINGCACHE_NOTIFY_KEYSPACE_EVENTS", value_name = "LETTERS")]
    notify_keyspace_events: Option<String>,
    /// Commands that take this long enter the slow log, or never [default: 10ms]
    #[arg(long, env = "RINGCACHE_SLOWLOG_THRESHOLD", value_name = "DURATION")]
    slowlog_threshold: Option<String>,
    /// How many commands each node's slow log keeps [default: 128]
    #[arg(long, env = "RINGCACHE_SLOWLOG_MAX_LEN", value_name = "N")]
    slowlog_max_len: Option<String>,
    /// The largest key [default: 16MiB]
    #[arg(long, env = "RINGCACHE_MAX_KEY_SIZE", value_name = "SIZE")]
    max_key_size: Option<String>,
    /// The largest value, or any other argument [default: 64MiB]
    #[arg(long, env = "RINGCACHE_MAX_VALUE_SIZE", value_name = "SIZE")]
    max_value_size: Option<String>,
    /// The largest command or transaction [default: 128MiB]
    #[arg(long, env = "RINGCACHE_MAX_REQUEST_SIZE", value_name = "SIZE")]
    max_request_size: Option<String>,
    /// How deep a script's result may be nested [default: 32]
    #[arg(long, env = "RINGCACHE_MAX_NESTING", value_name = "N")]
    max_nesting: Option<String>,
    /// The steps that a glob pattern may take on one name [default: 262144]
    #[arg(long, env = "RINGCACHE_MAX_PATTERN_COST", value_name = "N")]
    max_pattern_cost: Option<String>,
}

#[derive(Subcommand)]
pub(super) enum Mode {
    /// Runs a cluster of three nodes on this machine, until Ctrl-C
    Dev {
        /// Flags for every node, such as --max-memory 64MB
        #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
        flags: Vec<OsString>,
    },
    /// Reads a password from standard input, and prints its hash for --users-file
    HashPassword,
}

impl SettingFlags {
    pub(super) fn given(&self) -> impl Iterator<Item = (&'static str, &str)> {
        let all = [
            ("replicas", &self.replicas),
            ("ack", &self.ack),
            ("min-copies", &self.min_copies),
            ("eviction", &self.eviction),
            ("high-water", &self.high_water),
            ("pin-quota", &self.pin_quota),
            ("no-evict-quota", &self.no_evict_quota),
            ("prefixes", &self.prefixes),
            ("failure-timeout", &self.failure_timeout),
            ("heal-delay", &self.heal_delay),
            ("loss-grace", &self.loss_grace),
            ("copy-rate", &self.copy_rate),
            ("script-timeout", &self.script_timeout),
            ("split-transactions", &self.split_transactions),
            ("notify-keyspace-events", &self.notify_keyspace_events),
            ("slowlog-threshold", &self.slowlog_threshold),
            ("slowlog-max-len", &self.slowlog_max_len),
            ("max-key-size", &self.max_key_size),
            ("max-value-size", &self.max_value_size),
            ("max-request-size", &self.max_request_size),
            ("max-nesting", &self.max_nesting),
            ("max-pattern-cost", &self.max_pattern_cost),
        ];
        all.into_iter().filter_map(|(name, value)| Some((name, value.as_deref()?)))
    }
}

fn address(text: &str) -> Result<(String, u16), String> {
    let expected = || "expected HOST:PORT, such as 127.0.0.1:7400".to_owned();
    let (name, port) = text.trim().rsplit_once(':').ok_or_else(expected)?;
    Ok((host(name).map_err(|_| expected())?, port.parse().map_err(|_| expected())?))
}

/// Parses one seed. An empty item, as from an empty variable or a trailing comma, gives `None`.
fn seed(text: &str) -> Result<Option<(String, u16)>, String> {
    if text.trim().is_empty() { Ok(None) } else { address(text).map(Some) }
}

fn host(text: &str) -> Result<String, String> {
    let host = text.trim().trim_start_matches('[').trim_end_matches(']');
    let is_name = (1..=MAX_LABEL_BYTES).contains(&host.len())
        && host.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c));
    let is_valid = is_name || host.parse::<std::net::Ipv6Addr>().is_ok();
    is_valid.then(|| host.to_owned()).ok_or("expected a host name or an IP address, without a port".into())
}

fn label(text: &str) -> Result<String, String> {
    let is_valid = text.len() <= MAX_LABEL_BYTES && !text.contains(char::is_control);
    is_valid
        .then(|| text.trim().to_owned())
        .ok_or(format!("expected at most {MAX_LABEL_BYTES} bytes, without control characters"))
}

fn weight(text: &str) -> Result<f64, String> {
    ringcache_cluster::checked_weight(text.trim().parse().unwrap_or(f64::NAN))
}

fn memory(text: &str) -> Result<u64, String> {
    Some(size::parse(text)?)
        .filter(|&bytes| bytes >= MIN_MEMORY_BYTES)
        .ok_or("expected at least 1MiB, with its unit".into())
}
