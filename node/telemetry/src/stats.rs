//! Defines a node's figures, for `INFO`, `cachectl status`, `/metrics` and the dashboard.

use serde::{Deserialize, Serialize};

use crate::databases::Databases;

/// The serde form of this type is part of the peer protocol. `cluster.proto` and `docs/monitoring.md` say what the
/// figures mean.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Stats {
    #[serde(flatten)]
    pub databases: Databases,
    pub follower_keys: u64,
    pub used_memory_bytes: u64,
    pub max_memory_bytes: u64,
    pub resident_bytes: u64,
    pub commands: u64,
    pub hits: u64,
    pub misses: u64,
    pub expired_keys: u64,
    pub expired_elements: u64,
    pub evicted_keys: u64,
    pub evicted_elements: u64,
    pub pinned_bytes: u64,
    pub unevictable_bytes: u64,
    pub no_evict_quota_bytes: u64,
    pub blocked_clients: u64,
    /// This many of `blocked_clients` have their commands waiting on other nodes.
    pub blocked_at_peers: u64,
    /// This many commands of other nodes' clients are waiting here.
    pub blocked_for_peers: u64,
    pub connections: u64,
    pub accepted_connections: u64,
    pub uptime_ms: u64,
    pub user_cpu_us: u64,
    pub system_cpu_us: u64,
    pub disk_failure: Option<String>,
    pub disk_errors: u64,
    pub fetched_slots: u64,
    pub kept_slots: u64,
    pub client_bytes: u64,
    pub p50_us: u64,
    pub p99_us: u64,
    /// The node can speak every feature level up to this one. The first release leaves it out, so it reads as zero.
    pub feature_level: u32,
    /// The node has measured these from the other nodes' heartbeats.
    pub peer_timings: Vec<PeerTiming>,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct PeerTiming {
    pub incarnation: u64,
    /// The peer's wall clock is this far ahead of the measuring node's.
    pub clock_offset_ms: i64,
    pub round_trip_ms: u64,
}

impl Stats {
    /// Returns the process's resident memory and CPU time, or `None` if `/proc` cannot be read.
    pub fn of_process() -> Option<Self> {
        let stat = std::fs::read_to_string("/proc/self/stat").ok()?;
        let fields: Vec<&str> = stat.rsplit_once(") ")?.1.split(' ').collect();
        let field = |number: usize| fields.get(number - 3)?.parse::<u64>().ok();
        let us = |ticks: u64| ticks * 1_000_000 / rustix::param::clock_ticks_per_second();
        let resident_bytes = field(24)? * rustix::param::page_size() as u64;
        Some(Self { user_cpu_us: us(field(14)?), system_cpu_us: us(field(15)?), resident_bytes, ..Self::default() })
    }

    /// Adds everything but the uptime, the latency, the feature level and the timings.
    pub fn add(&mut self, other: &Self) {
        other.databases.iter().for_each(|(db, database)| self.databases.add(db, database));
        self.follower_keys += other.follower_keys;
        self.used_memory_bytes += other.used_memory_bytes;
        self.max_memory_bytes += other.max_memory_bytes;
        self.resident_bytes += other.resident_bytes;
        self.commands += other.commands;
        self.hits += other.hits;
        self.misses += other.misses;
        self.expired_keys += other.expired_keys;
        self.evicted_keys += other.evicted_keys;
        self.evicted_elements += other.evicted_elements;
        self.pinned_bytes += other.pinned_bytes;
        self.unevictable_bytes += other.unevictable_bytes;
        self.no_evict_quota_bytes += other.no_evict_quota_bytes;
        self.expired_elements += other.expired_elements;
        self.blocked_clients += other.blocked_clients;
        self.blocked_at_peers += other.blocked_at_peers;
        self.blocked_for_peers += other.blocked_for_peers;
        self.connections += other.connections;
        self.accepted_connections += other.accepted_connections;
        self.user_cpu_us += other.user_cpu_us;
        self.system_cpu_us += other.system_cpu_us;
        self.disk_failure = self.disk_failure.take().or_else(|| other.disk_failure.clone());
        self.disk_errors += other.disk_errors;
        self.fetched_slots += other.fetched_slots;
        self.kept_slots += other.kept_slots;
        self.client_bytes += other.client_bytes;
    }
}

/// Describes the state of a node's files.
#[derive(Clone, Debug, Default)]
pub struct DiskStatus {
    /// This says how much of the files has been loaded. It is `None` once loading is complete.
    pub loaded_percent: Option<u64>,
    pub is_saving: bool,
    /// This is when the last snapshot was completed, or else when the node started.
    pub saved_at_s: u64,
    pub has_snapshot_failed: bool,
    pub has_log_failed: bool,
    /// This and `log_bytes` are the sizes of the files that a start would load.
    pub snapshot_bytes: u64,
    pub log_bytes: u64,
    /// While writes to the disk are failing, this says why.
    pub failure: Option<String>,
    pub errors: u64,
}
