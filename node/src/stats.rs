//! A node's figures, for `INFO` and `cachectl status`.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use ringcache_store::DATABASES;
use serde::{Deserialize, Serialize};

use crate::cluster::Incarnation;
use crate::control::Request;
use crate::node::Node;

const PEER_TIMEOUT: Duration = Duration::from_millis(500);

/// What no shard counts.
pub(crate) struct Counters {
    started: Instant,
    keyless_commands: AtomicU64,
    accepted: AtomicU64,
    open: Arc<AtomicU64>,
    blocked: Arc<AtomicU64>,
}

/// Counts as an open connection until it is dropped.
pub(crate) struct OpenConnection {
    pub(crate) id: u64,
    _open: Counted,
}

/// Adds one to a count until it is dropped.
pub(crate) struct Counted(Arc<AtomicU64>);

impl Counters {
    pub(crate) fn new() -> Self {
        let (open, blocked) = Default::default();
        Self { started: Instant::now(), keyless_commands: 0.into(), accepted: 0.into(), open, blocked }
    }

    pub(crate) fn count_command(&self) {
        self.keyless_commands.fetch_add(1, Relaxed);
    }

    pub(crate) fn open_connection(&self) -> OpenConnection {
        OpenConnection { id: self.accepted.fetch_add(1, Relaxed) + 1, _open: Counted::new(&self.open) }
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

/// `cluster.proto` says what each field means.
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
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Database {
    pub(crate) keys: u64,
    pub(crate) expiring: u64,
}

impl Stats {
    pub(crate) fn of(node: &Node) -> Self {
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
            ..Self::of_process().unwrap_or_default()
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
        let Some(view) = node.view() else { return BTreeMap::new() };
        let ask_all = |node: Arc<Node>| async move {
            let peers = view.map.nodes().filter(|&(incarnation, member)| incarnation != view.me && member.is_up());
            let ask = |(incarnation, id)| {
                let call = node.control.peers.call::<Self>(id, &Request::Stats, PEER_TIMEOUT);
                async move { Some((incarnation, call.await.ok()?)) }
            };
            let asks: Vec<_> = peers.map(|(incarnation, member)| ask((incarnation, member.profile.id))).collect();
            join_all(asks).await.into_iter().flatten().collect()
        };
        node.control.runtime.spawn(ask_all(node.clone())).await.unwrap_or_default()
    }

    /// Adds everything but the uptime.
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
