//! Serves `/metrics`. Every figure is this node's own, or its own view of the cluster. No label has a key or a client
//! in it.

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::extract::State;
use axum::http::header;
use axum::response::IntoResponse;
use ringcache_base::{Front, clock};
use ringcache_cluster::{View, Views};
use ringcache_commands::SlowLog;
use ringcache_control::Control;
use ringcache_engine::Keyspace;
use ringcache_engine::observe::{DISTANCE_BOUNDS, Distances};
use ringcache_engine::replication::Replicator;
use ringcache_telemetry::{BOUNDS_US, Database, DiskStatus, Latencies, Stats};

use super::exposition::{CONTENT_TYPE, Page};
use crate::readiness::Readiness;
use crate::statistics::Statistics;

/// Holds the parts of the node whose figures are shown.
pub(crate) struct Metrics {
    pub(crate) statistics: Arc<Statistics>,
    pub(crate) control: Arc<Control>,
    pub(crate) replicator: Arc<Replicator>,
    pub(crate) views: Arc<Views>,
    pub(crate) readiness: Arc<Readiness>,
    pub(crate) slow_log: Arc<SlowLog>,
    pub(crate) threads: usize,
}

pub(super) async fn serve(State(metrics): State<Arc<Metrics>>) -> impl IntoResponse {
    let Metrics { statistics, control, replicator, views, .. } = &*metrics;
    let (mut page, stats) = (Page::default(), statistics.stats());
    process(&mut page, &metrics, &stats);
    requests(&mut page, &statistics.latencies, &metrics.slow_log, &stats);
    keys(&mut page, &replicator.keyspace, statistics.distinct_keys(), &stats);
    memory(&mut page, &replicator.keyspace, &stats);
    leases(&mut page, replicator);
    persistence(&mut page, &statistics.disk());
    raft(&mut page, control);
    if let Some(view) = views.get() {
        slots(&mut page, &view);
        replication(&mut page, replicator, &view, &stats);
    }
    ([(header::CONTENT_TYPE, CONTENT_TYPE)], page.encode())
}

fn process(page: &mut Page, metrics: &Metrics, stats: &Stats) {
    let profile = &metrics.control.profile;
    let labels = [("version", env!("CARGO_PKG_VERSION")), ("name", &profile.name), ("zone", &profile.zone)];
    page.family("ringcache_node_info", "Always 1, with what identifies the node.").labelled(&labels, 1);
    page.family("ringcache_ready", "Whether /readyz answers 200.").value(u8::from(metrics.readiness.is_ready.get()));
    page.family("ringcache_threads", "Threads that serve requests.").value(metrics.threads);
    page.family("process_start_time_seconds", "When the node started.")
        .value(metrics.statistics.counters.started_unix_s);
    page.family("process_cpu_seconds_total", "User and system time.")
        .value((stats.user_cpu_us + stats.system_cpu_us) as f64 / 1e6);
    page.family("process_resident_memory_bytes", "Resident memory.").value(stats.resident_bytes);
}

fn requests(page: &mut Page, latencies: &Latencies, slow_log: &SlowLog, stats: &Stats) {
    page.family("ringcache_commands_total", "Commands run on this node.").value(stats.commands);
    page.family("ringcache_hits_total", "Reads that found their key.").value(stats.hits);
    page.family("ringcache_misses_total", "Reads that did not.").value(stats.misses);
    page.family("ringcache_slow_commands_total", "Commands that entered the slow log.").value(slow_log.total());
    page.family("ringcache_connections", "Open Redis connections and gRPC pipelines.").value(stats.connections);
    page.family("ringcache_accepted_connections_total", "Those ever opened.").value(stats.accepted_connections);
    page.family("ringcache_blocked_clients", "Commands that wait for a key.").value(stats.blocked_clients);
    let durations = page
        .histograms("ringcache_request_duration_seconds", "From reading a command until its reply is ready to send.");
    for (front, port) in Front::ALL.into_iter().zip(["plain", "cluster", "grpc"]) {
        let latency = latencies.of(front);
        let bounds = BOUNDS_US.map(|us| us as f64 / 1e6);
        durations.histogram(&[("port", port)], &bounds, &latency.counts, latency.sum_ns as f64 / 1e9);
    }
}

fn keys(page: &mut Page, keyspace: &Keyspace, distinct: [i64; 2], stats: &Stats) {
    let (led, expiring) = stats.databases.iter().fold((0, 0), |(all, due), (_, db)| (all + db.keys, due + db.expiring));
    page.family("ringcache_keys", "Keys held.").by("role", [("primary", led), ("follower", stats.follower_keys)]);
    page.family("ringcache_expiring_keys", "Keys with a TTL, in the slots that this node leads.").value(expiring);
    let by_database =
        |figure: fn(Database) -> u64| stats.databases.iter().map(move |(db, all)| (db.to_string(), figure(all)));
    page.family("ringcache_database_keys", "Keys that this node leads.").by("database", by_database(|db| db.keys));
    page.family("ringcache_database_bytes", "The memory of those keys.").by("database", by_database(|db| db.bytes));
    page.family("ringcache_cross_slot_errors_total", "Commands refused because their keys were in several slots.")
        .by("database", by_database(|db| db.cross_slot_errors));
    page.family("ringcache_split_transactions_total", "Transactions run slot by slot.")
        .by("database", by_database(|db| db.split_transactions));
    page.family("ringcache_evictions_total", "Keys evicted.").value(stats.evicted_keys);
    page.family("ringcache_expirations_total", "Keys expired.").value(stats.expired_keys);
    page.family("ringcache_element_evictions_total", "Elements of collections evicted.").value(stats.evicted_elements);
    page.family("ringcache_element_expirations_total", "Elements of collections expired.")
        .value(stats.expired_elements);
    page.family("ringcache_distinct_keys", "Different keys used, hit or not, by HyperLogLog.")
        .by("window", ["5m", "uptime"].into_iter().zip(distinct));
    let reuse = keyspace
        .shards()
        .map(|shard| shard.sink.observers.locality.distances)
        .fold(Distances::default(), Distances::plus);
    page.histograms("ringcache_reuse_distance_keys", "Other keys used between two uses of a key, from a sample.")
        .histogram(&[], &DISTANCE_BOUNDS.map(|keys| keys as f64), &reuse.counts, reuse.sum);
    page.family("ringcache_first_uses_total", "Uses of a key not seen before, from that sample.")
        .value(reuse.first_uses);
    let mut policies: BTreeMap<String, u32> = BTreeMap::new();
    keyspace.shards().for_each(|shard| *policies.entry(shard.eviction().to_string()).or_default() += 1);
    page.family("ringcache_policy_shards", "Shards that an eviction policy is in charge of.").by("policy", policies);
}

fn memory(page: &mut Page, keyspace: &Keyspace, stats: &Stats) {
    let slack: usize = keyspace.shards().map(|shard| shard.slack_bytes()).sum();
    page.family("ringcache_memory_used_bytes", "What counts against --max-memory.").value(stats.used_memory_bytes);
    page.family("ringcache_memory_max_bytes", "--max-memory.").value(stats.max_memory_bytes);
    page.family("ringcache_memory_pinned_bytes", "Pinned keys that this node leads.").value(stats.pinned_bytes);
    page.family("ringcache_memory_unevictable_bytes", "Pinned keys and databases that do not evict, copies included.")
        .value(stats.unevictable_bytes);
    page.family("ringcache_memory_no_evict_quota_bytes", "--no-evict-quota.").value(stats.no_evict_quota_bytes);
    page.family("ringcache_memory_client_bytes", "Large requests and unread replies.").value(stats.client_bytes);
    page.family("ringcache_memory_slack_bytes", "Holes and free pages among the entries.").value(slack);
    page.family("ringcache_memory_fragmentation_ratio", "Resident memory over used memory.")
        .value(stats.resident_bytes as f64 / stats.used_memory_bytes.max(1) as f64);
}

fn leases(page: &mut Page, replicator: &Replicator) {
    let (mut held, mut granted) = (0, 0);
    for shard in replicator.keyspace.shards() {
        held += shard.sink.observers.leases.count();
        granted += shard.sink.observers.leases.granted;
    }
    page.family("ringcache_fill_leases", "Keys that a client is loading from its source.").value(held);
    page.family("ringcache_fill_leases_granted_total", "Fill leases granted.").value(granted);
    page.family("ringcache_quorum_lease_held", "Whether word from the Raft leader is recent enough to serve.")
        .value(u8::from(replicator.has_quorum_lease(clock::monotonic())));
}

fn persistence(page: &mut Page, disk: &DiskStatus) {
    let bytes = [("snapshot", disk.snapshot_bytes), ("log", disk.log_bytes)];
    page.family("ringcache_disk_bytes", "The files that a start would load.").by("file", bytes);
    page.family("ringcache_disk_errors_total", "Failures to write them.").value(disk.errors);
    page.family("ringcache_disk_failing", "Whether the last attempt failed.").value(u8::from(disk.failure.is_some()));
    page.family("ringcache_snapshot_running", "Whether a snapshot is being taken.").value(u8::from(disk.is_saving));
    page.family("ringcache_snapshot_timestamp_seconds", "When the last snapshot ended, or else the node started.")
        .value(disk.saved_at_s);
    page.family("ringcache_loaded_ratio", "The share of its files that the node has loaded.")
        .value(disk.loaded_percent.unwrap_or(100) as f64 / 100.0);
}

fn raft(page: &mut Page, control: &Control) {
    let leader = control.leader();
    page.family("ringcache_raft_has_leader", "Whether a leader with a quorum is in touch.")
        .value(u8::from(leader.is_some()));
    page.family("ringcache_raft_is_leader", "Whether that is this node.")
        .value(u8::from(leader == Some(control.profile.id)));
    page.family("ringcache_raft_term", "The Raft term, which rises with each election.").value(control.term());
    page.family("ringcache_raft_voters", "Nodes that vote.").value(control.voters().len());
    page.family("ringcache_map_version", "The version of the map that this node has.").value(control.map().version);
}

fn slots(page: &mut Page, view: &View) {
    let (map, (led, followed)) = (&view.map, view.map.holdings(view.me));
    let up = map.nodes().filter(|(_, member)| member.is_up()).count();
    page.family("ringcache_slots", "Slots that this node holds in sync.")
        .by("role", [("primary", led), ("follower", followed)]);
    page.family("ringcache_cluster_nodes", "Nodes on the list.")
        .by("state", [("up", up), ("down", map.nodes().count() - up)]);
    page.family("ringcache_cluster_unavailable_slots", "Slots whose primary is down.").value(view.unavailable_slots());
    page.family(
        "ringcache_cluster_underreplicated_slots",
        "Slots with fewer copies up and in sync than replicas asks for.",
    )
    .value(view.underreplicated_slots());
    page.family("ringcache_cluster_moving_slots", "Slots that are yet to be moved or copied.")
        .value(view.placement().unsettled_slots(map));
}

fn replication(page: &mut Page, replicator: &Replicator, view: &View, stats: &Stats) {
    let now = clock::monotonic();
    let links = view.map.nodes().filter_map(|(peer, member)| Some((&member.profile.name, replicator.link_to(peer)?)));
    let lags: Vec<_> = links.map(|(name, link)| (name, link.lag(now))).collect();
    page.family("ringcache_replication_lag_bytes", "Changes and copies that a follower has not acknowledged.")
        .by("follower", lags.iter().map(|(name, lag)| (name, lag.bytes)));
    page.family("ringcache_replication_lag_seconds", "The age of the oldest of them.")
        .by("follower", lags.iter().map(|(name, lag)| (name, lag.age_ms as f64 / 1e3)));
    page.family("ringcache_replication_lease_held", "Whether a follower's lease to this node is in force.")
        .by("follower", lags.iter().map(|(name, lag)| (name, u8::from(lag.is_leased))));
    page.family("ringcache_slots_received_total", "Copies of slots that this node has taken on, and from where.")
        .by("source", [("primary", stats.fetched_slots), ("disk", stats.kept_slots)]);
}
