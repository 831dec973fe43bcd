//! A node's figures, for `INFO`, `cachectl status`, `/metrics` and the dashboard.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use ringcache_cluster::Incarnation;
use ringcache_store::DATABASES;
use serde::{Deserialize, Serialize};

use crate::control::Request;
use crate::node::Node;

/// What no shard counts.
pub(crate) struct Counters {
    started: Instant,
    pub(crate) started_unix_s: u64,
    keyless_commands: AtomicU64,
    accepted: AtomicU64,
    open: Arc<AtomicU64>,
    blocked: Arc<AtomicU64>,
}

/// Counts as an open connection until it is dropped.
pub(crate) type OpenConnection = Counted;

/// Adds one to a count until it is dropped.
pub(crate) struct Counted(Arc<AtomicU64>);

impl Counters {
    pub(crate) fn new() -> Self {
        let (open, blocked) = Default::default();
        Self {
            started: Instant::now(),
            started_unix_s: ringcache_base::clock::unix_ms() / 1000,
            keyless_commands: 0.into(),
            accepted: 0.into(),
            open,
            blocked,
        }
    }

    pub(crate) fn count_command(&self) {
        self.keyless_commands.fetch_add(1, Relaxed);
    }

    pub(crate) fn open_connection(&self) -> OpenConnection {
        self.accepted.fetch_add(1, Relaxed);
        Counted::new(&self.open)
    }

    pub(crate) fn count_blocked(&self) -> Counted {
        Counted::new(&self.blocked)
    }
}

impl Counted {
    fn new(count: &Arc<AtomicU64>) -> Self {
        count.fetch_add(1, Relaxed);
        Self(count.clone())
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

/// A peer format. `cluster.proto` and `docs/monitoring.md` say what the figures mean.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Stats {
    pub(crate) databases: [Database; DATABASES as usize],
    pub(crate) follower_keys: u64,
    pub(crate) used_memory_bytes: u64,
    pub(crate) max_memory_bytes: u64,
    pub(crate) resident_bytes: u64,
    pub(crate) commands: u64,
    pub(crate) hits: u64,
    pub(crate) misses: u64,
    pub(crate) expired_keys: u64,
    pub(crate) expired_elements: u64,
    pub(crate) evicted_keys: u64,
    pub(crate) evicted_elements: u64,
    pub(crate) pinned_bytes: u64,
    pub(crate) blocked_clients: u64,
    pub(crate) connections: u64,
    pub(crate) accepted_connections: u64,
    pub(crate) uptime_ms: u64,
    pub(crate) user_cpu_us: u64,
    pub(crate) system_cpu_us: u64,
    pub(crate) disk_failure: Option<String>,
    pub(crate) disk_errors: u64,
    pub(crate) fetched_slots: u64,
    pub(crate) kept_slots: u64,
    pub(crate) client_bytes: u64,
    pub(crate) p50_us: u64,
    pub(crate) p99_us: u64,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Database {
    pub(crate) keys: u64,
    pub(crate) expiring: u64,
}

impl Stats {
    pub(crate) fn of(node: &Node) -> Self {
        let Self { user_cpu_us, system_cpu_us, resident_bytes, .. } = Self::of_process().unwrap_or_default();
        let latency = node.telemetry.history.lock().latest().latency;
        let [p50_us, p99_us] = [0.5, 0.99].map(|share| latency.quantile_us(share).ceil() as u64);
        let mut stats = Self { user_cpu_us, system_cpu_us, resident_bytes, p50_us, p99_us, ..Self::of_work(node) };
        for shard in node.replicator.keyspace.shards() {
            for (db, total) in (0..DATABASES).zip(&mut stats.databases).filter(|&(db, _)| shard.has_database(db)) {
                for slot in shard.sink.slots() {
                    let count = shard.count(slot, db);
                    if shard.leads(slot) {
                        (total.keys, total.expiring) = (total.keys + count.keys, total.expiring + count.expiring);
                    } else {
                        stats.follower_keys += count.keys;
                    }
                }
            }
        }
        stats
    }

    /// Without the counts of keys, which take a look at every slot, and without the process's figures.
    pub(super) fn of_work(node: &Node) -> Self {
        let (counters, keyspace) = (&node.counters, &node.replicator.keyspace);
        let mut stats = Self {
            max_memory_bytes: node.config.max_memory,
            commands: counters.keyless_commands.load(Relaxed),
            connections: counters.open.load(Relaxed),
            blocked_clients: counters.blocked.load(Relaxed),
            accepted_connections: counters.accepted.load(Relaxed),
            uptime_ms: counters.started.elapsed().as_millis() as u64,
            disk_failure: node.persistence.failure(),
            disk_errors: node.persistence.errors.load(Relaxed),
            fetched_slots: node.replicator.fetched_slots.load(Relaxed),
            kept_slots: node.replicator.kept_slots.load(Relaxed),
            client_bytes: node.clients.held_bytes() as u64,
            ..Self::default()
        };
        for mut shard in keyspace.shards() {
            shard.publish_exactly();
            let work = shard.stats();
            stats.add(&Self {
                commands: shard.commands(),
                hits: work.hits,
                misses: work.misses,
                expired_keys: work.expired,
                expired_elements: work.expired_elements,
                evicted_keys: work.evicted,
                evicted_elements: work.evicted_elements,
                pinned_bytes: shard.pinned_bytes() as u64,
                ..Self::default()
            });
        }
        Self { used_memory_bytes: keyspace.budget.used() as u64, ..stats }
    }

    /// Memory and CPU time, where there is a `/proc` to tell.
    fn of_process() -> Option<Self> {
        let stat = std::fs::read_to_string("/proc/self/stat").ok()?;
        let fields: Vec<&str> = stat.rsplit_once(") ")?.1.split(' ').collect();
        let field = |number: usize| fields.get(number - 3)?.parse::<u64>().ok();
        let us = |ticks: u64| ticks * 1_000_000 / rustix::param::clock_ticks_per_second();
        let resident_bytes = field(24)? * rustix::param::page_size() as u64;
        Some(Self { user_cpu_us: us(field(14)?), system_cpu_us: us(field(15)?), resident_bytes, ..Self::default() })
    }

    /// The figures of the other nodes that are up and answer in time.
    pub(crate) async fn of_peers(node: &Arc<Node>) -> BTreeMap<Incarnation, Self> {
        super::ask_peers(node, Request::Stats).await.into_iter().collect()
    }

    /// Adds everything but the uptime and the latency.
    pub(crate) fn add(&mut self, other: &Self) {
        for (total, db) in self.databases.iter_mut().zip(other.databases) {
            (total.keys, total.expiring) = (total.keys + db.keys, total.expiring + db.expiring);
        }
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
        self.expired_elements += other.expired_elements;
        self.blocked_clients += other.blocked_clients;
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
