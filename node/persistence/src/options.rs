//! The command-line flags that configure persistence.

use std::time::Duration;

use clap::{Args, ValueEnum};
use ringcache_proto::size;

#[derive(Clone, Copy, Debug, Args)]
#[group(skip)]
#[command(next_help_heading = "Persistence")]
pub struct PersistenceOptions {
    /// How keys are kept in --data-dir
    #[arg(long = "persistence", env = "RINGCACHE_PERSISTENCE", default_value = "none", ignore_case = true)]
    #[arg(id = "persistence", value_name = "MODE")]
    pub mode: Mode,
    /// When the log is synced to the disk
    #[arg(long, env = "RINGCACHE_FSYNC", value_name = "WHEN", default_value = "1s", ignore_case = true)]
    pub fsync: Fsync,
    /// The time between snapshots, if anything has changed
    #[arg(long, env = "RINGCACHE_SNAPSHOT_INTERVAL", value_name = "DURATION", default_value = "5m")]
    #[arg(value_parser = humantime::parse_duration)]
    pub snapshot_interval: Duration,
    /// The log is compacted into a snapshot once it is larger than this, and than the last snapshot
    #[arg(long = "compact-log-at", env = "RINGCACHE_COMPACT_LOG_AT", value_name = "SIZE", default_value = "64MiB")]
    #[arg(value_parser = size::parse)]
    pub(crate) compact_bytes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Mode {
    /// Only in memory
    None,
    /// A snapshot at intervals, and when the node stops
    Snapshot,
    /// A log of every change
    Log,
    /// The log, and those snapshots too
    Both,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Fsync {
    /// Before a write is answered
    Always,
    /// Once a second
    #[value(name = "1s", alias = "everysec")]
    EverySecond,
    /// When the system chooses
    #[value(alias = "no")]
    Never,
}

impl Mode {
    pub fn has_log(self) -> bool {
        matches!(self, Self::Log | Self::Both)
    }

    pub fn has_timer(self) -> bool {
        matches!(self, Self::Snapshot | Self::Both)
    }
}
