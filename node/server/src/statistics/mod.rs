//! Gathers a node's figures from its parts, keeps their history, and asks the other nodes for theirs.

mod node_overview;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use ringcache_base::clock;
use ringcache_base::lock::{Rank, RankedMutex};
use ringcache_cluster::{Edit, Incarnation, Level, Views};
use ringcache_commands::StatsSource;
use ringcache_control::{Control, Timing};
use ringcache_engine::DistinctKeys;
use ringcache_engine::replication::Replicator;
use ringcache_net::Clients;
use ringcache_persistence::Persistence;

use ringcache_telemetry::{
    AnomalyDetector, Counters, Database, DiskStatus, History, Latencies, PeerTiming, Sample, Span, Stats,
};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

pub(crate) use self::node_overview::NodeOverview;

pub(crate) struct Statistics {
    replicator: Arc<Replicator>,
    persistence: Arc<Persistence>,
    clients: Arc<Clients>,
    pub(crate) counters: Arc<Counters>,
    pub(crate) latencies: Arc<Latencies>,
    control: Arc<Control>,
    views: Arc<Views>,
    history: Mutex<History>,
    distinct_keys: RankedMutex<DistinctKeys>,
}

/// Asks another node for its figures. The serde form is part of the peer protocol.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) enum Query {
    Stats,
    #[serde(rename = "Portrait")]
    NodeOverview(Span),
}

impl Statistics {
    pub(crate) fn new(
        replicator: Arc<Replicator>,
        persistence: Arc<Persistence>,
        clients: Arc<Clients>,
        counters: Arc<Counters>,
        latencies: Arc<Latencies>,
        control: Arc<Control>,
        views: Arc<Views>,
    ) -> Self {
        let distinct_keys = RankedMutex::new(Rank::Job, DistinctKeys::default());
        Self {
            replicator,
            persistence,
            clients,
            counters,
            latencies,
            control,
            views,
            history: Mutex::default(),
            distinct_keys,
        }
    }

    /// Returns this node's figures.
    pub(crate) fn stats(&self) -> Stats {
        let Stats { user_cpu_us, system_cpu_us, resident_bytes, .. } = Stats::of_process().unwrap_or_default();
        let latency = self.history.lock().latest().latency;
        let [p50_us, p99_us] = [0.5, 0.99].map(|share| latency.quantile_us(share).ceil() as u64);
        let mut stats = Stats { user_cpu_us, system_cpu_us, resident_bytes, p50_us, p99_us, ..self.cheap_stats() };
        for (member, Timing { clock_offset_ms, round_trip_ms }) in self.control.timings() {
            stats.peer_timings.push(PeerTiming { incarnation: member.0, clock_offset_ms, round_trip_ms });
        }
        for shard in self.replicator.keyspace.shards() {
            for db in (0..=u8::MAX).filter(|&db| shard.database_bytes(db) > 0) {
                let (mut led, mut all_keys) = (Database::default(), 0);
                for slot in shard.sink.copies.slots() {
                    let count = shard.count(slot, db);
                    all_keys += count.keys;
                    if shard.leads(slot) {
                        led.keys += count.keys;
                        led.expiring += count.expiring;
                    }
                }
                // A shard counts a database's bytes over all its slots, so the led share of a spread one is estimated by its keys.
                led.bytes =
                    (shard.database_bytes(db) as u128 * u128::from(led.keys) / u128::from(all_keys.max(1))) as u64;
                stats.follower_keys += all_keys - led.keys;
                stats.databases.add(db, led);
            }
        }
        stats
    }

    pub(crate) fn node_overview(&self, span: Span) -> NodeOverview {
        let samples = self.history.lock().samples(span);
        NodeOverview::new(self.stats(), samples, &self.replicator.keyspace)
    }

    pub(crate) fn disk(&self) -> DiskStatus {
        self.persistence.status()
    }

    /// Returns how many different keys have been used in the last five to six minutes, and since the start.
    pub(crate) fn distinct_keys(&self) -> [i64; 2] {
        self.distinct_keys.lock().count(&self.replicator.keyspace)
    }

    /// Answers another node's query. This locks the shards, so the control thread must not call it.
    pub(crate) fn answer(&self, query: Query) -> serde_json::Result<serde_json::Value> {
        match query {
            Query::Stats => serde_json::to_value(self.stats()),
            Query::NodeOverview(span) => serde_json::to_value(self.node_overview(span)),
        }
    }

    /// Sends the query to the other nodes that are up, and returns the answers that arrive in time.
    pub(crate) async fn ask_peers<T: DeserializeOwned + Send + 'static>(
        &self,
        query: Query,
    ) -> BTreeMap<Incarnation, T> {
        let Some(view) = self.views.get() else { return BTreeMap::new() };
        self.control.query_peers(view, query).await.into_iter().collect()
    }

    /// Takes a sample at each whole second of the wall clock, so that the samples of different nodes line up.
    pub(crate) async fn take_samples(&self) {
        let totals = || Sample::totals_of(&self.cheap_stats(), &self.latencies);
        let mut before = totals();
        let mut anomalies = AnomalyDetector::default();
        loop {
            tokio::time::sleep(Duration::from_millis(1000 - clock::unix_ms() % 1000)).await;
            let now = totals();
            let sample = now.since(&std::mem::replace(&mut before, now));
            self.history.lock().add(&sample);
            self.distinct_keys.lock().tick(&self.replicator.keyspace);
            for (kind, finding) in anomalies.see(&sample) {
                let message = format!("{} {finding}", self.control.profile.name);
                tracing::warn!("{message}");
                let notice = Edit::Notice { kind: kind.into(), message, unix_ms: clock::unix_ms() };
                let control = self.control.clone();
                tokio::spawn(async move { control.submit(notice).await });
            }
        }
    }

    /// Returns the figures that are cheap to get. The counts of keys are left out, since they need a pass over every
    /// slot.
    fn cheap_stats(&self) -> Stats {
        let (keyspace, disk) = (&self.replicator.keyspace, self.disk());
        let mut stats = Stats {
            max_memory_bytes: keyspace.budget.max_memory(),
            feature_level: Level::CURRENT.0,
            disk_failure: disk.failure,
            disk_errors: disk.errors,
            fetched_slots: self.replicator.fetched_slots.load(Relaxed),
            kept_slots: self.replicator.kept_slots.load(Relaxed),
            client_bytes: self.clients.held_bytes() as u64,
            ..self.counters.stats()
        };
        for mut shard in keyspace.shards() {
            shard.publish_exactly();
            let counts = shard.stats();
            stats.add(&Stats {
                commands: shard.commands(),
                hits: counts.hits,
                misses: counts.misses,
                expired_keys: counts.expired,
                expired_elements: counts.expired_elements,
                evicted_keys: counts.evicted,
                evicted_elements: counts.evicted_elements,
                pinned_bytes: shard.pinned_bytes() as u64,
                ..Stats::default()
            });
        }
        Stats {
            used_memory_bytes: keyspace.budget.used() as u64,
            unevictable_bytes: keyspace.unevictable_bytes() as u64,
            no_evict_quota_bytes: keyspace.budget.no_evict_quota() as u64,
            ..stats
        }
    }
}

impl StatsSource for Statistics {
    fn own(&self) -> Stats {
        self.stats()
    }

    fn of_peers(&self) -> BoxFuture<'_, Vec<Stats>> {
        Box::pin(async { self.ask_peers(Query::Stats).await.into_values().collect() })
    }
}
