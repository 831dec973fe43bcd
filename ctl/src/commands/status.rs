use std::collections::BTreeMap;
use std::io::{self, Write};

use ringcache_proto::size;
use ringcache_proto::v1::{NodeStats, NodeStatus, StatusResponse};
use serde::Serialize;

use crate::context::Context;
use crate::error::Result;
use crate::output::{Report, Table, count, escape, percent, ratio};

/// Show the cluster's nodes, and whether its slots are where they belong
#[derive(Debug, clap::Args)]
pub(crate) struct Status {}

#[derive(Serialize)]
struct Cluster {
    /// In hexadecimal, since many JSON readers round a 64-bit number. `None` until the node has joined.
    cluster_id: Option<String>,
    version: u64,
    answered_by: String,
    leader: Option<String>,
    settled: bool,
    unsettled_slots: u32,
    unavailable_slots: u32,
    underreplicated_slots: u32,
    feature_level: u32,
    settings: BTreeMap<String, String>,
    nodes: Vec<Node>,
}

#[derive(Serialize)]
struct Node {
    name: String,
    address: String,
    redis_address: String,
    redis_cluster_address: String,
    http_address: String,
    zone: String,
    weight: f64,
    state: String,
    voter: bool,
    primary_slots: u32,
    follower_slots: u32,
    feature_level: u32,
    clock_offset_ms: i64,
    round_trip_ms: u64,
    stats: Option<Stats>,
}

#[derive(Serialize)]
struct Stats {
    keys: u64,
    follower_keys: u64,
    used_memory_bytes: u64,
    max_memory_bytes: u64,
    resident_bytes: u64,
    commands: u64,
    hits: u64,
    misses: u64,
    expired_keys: u64,
    evicted_keys: u64,
    connections: u64,
    uptime_ms: u64,
    disk_failure: Option<String>,
    disk_errors: u64,
}

impl Status {
    pub(crate) async fn run(self, context: &Context) -> Result<()> {
        context.print(&Cluster::from(context.status().await?))
    }
}

impl Report for Cluster {
    fn write_text(&self, out: &mut dyn Write) -> io::Result<()> {
        let Some(cluster_id) = &self.cluster_id else {
            let name = escape(&self.answered_by);
            return writeln!(out, "{name} has not joined a cluster yet. Check that all of its --seeds are running.");
        };
        let settings: Vec<String> = self.settings.iter().map(|(name, value)| format!("{name}={value}")).collect();
        let summary = Table::of_fields([
            ("Cluster", format!("{cluster_id}, as {} sees it", self.answered_by)),
            ("Slots", self.slots()),
            ("Level", self.level()),
            ("Settings", settings.join(" ")),
        ]);
        let mut nodes = Table::new(
            &["NAME", "ADDRESS", "ZONE", "STATE", "RAFT"],
            &["PRIMARY", "FOLLOWER", "KEYS", "MEMORY", "HITS"],
        );
        self.nodes.iter().for_each(|node| nodes.push(self.row(node)));
        writeln!(out, "{summary}\n\n{nodes}")
    }
}

impl Cluster {
    fn slots(&self) -> String {
        let mut facts = vec![if self.settled { "settled" } else { "not settled" }.to_owned()];
        for (slots, fact) in [(self.unsettled_slots, "to move or copy"), (self.unavailable_slots, "unavailable")] {
            facts.extend((slots > 0).then(|| format!("{} {fact}", count(slots.into()))));
        }
        facts.extend(self.leader.is_none().then(|| "no Raft leader".into()));
        let failures =
            self.nodes.iter().filter_map(|node| Some((&node.name, node.stats.as_ref()?.disk_failure.as_ref()?)));
        facts.extend(failures.map(|(name, why)| escape(format!("{name} {why}")).to_string()));
        facts.join(", ")
    }

    /// The cluster's feature level, and during an upgrade the nodes that keep it from rising.
    fn level(&self) -> String {
        let newest = self.nodes.iter().map(|node| node.feature_level).max().unwrap_or(0);
        let behind: Vec<&str> =
            self.nodes.iter().filter(|node| node.feature_level < newest).map(|node| &*node.name).collect();
        if newest <= self.feature_level || behind.is_empty() {
            return self.feature_level.to_string();
        }
        format!("{}; for {newest}, upgrade and start, or remove: {}", self.feature_level, behind.join(", "))
    }

    fn row(&self, node: &Node) -> impl Iterator<Item = String> {
        let raft = match &self.leader {
            Some(leader) if *leader == node.name => "leader",
            _ if node.voter => "voter",
            _ => "learner",
        };
        let zone = if node.zone.is_empty() { "-" } else { &node.zone };
        let texts = [&node.name, &node.address, zone, &node.state, raft].map(str::to_owned);
        let slots = [node.primary_slots, node.follower_slots].map(|slots| count(slots.into()));
        let stats = node.stats.as_ref().map_or(["-"; 3].map(str::to_owned), |stats| {
            let memory = [stats.used_memory_bytes, stats.max_memory_bytes].map(size::format).join(" / ");
            [count(stats.keys), memory, percent(ratio(stats.hits, stats.misses))]
        });
        texts.into_iter().chain(slots).chain(stats)
    }
}

impl From<StatusResponse> for Cluster {
    fn from(status: StatusResponse) -> Self {
        Self {
            cluster_id: (status.cluster_id != 0).then(|| format!("{:016x}", status.cluster_id)),
            version: status.version,
            answered_by: status.answered_by,
            leader: Some(status.leader).filter(|name| !name.is_empty()),
            settled: status.settled,
            unsettled_slots: status.unsettled_slots,
            unavailable_slots: status.unavailable_slots,
            underreplicated_slots: status.underreplicated_slots,
            // A node of the first release knows no levels, and its cluster is at the first.
            feature_level: status.feature_level.max(1),
            settings: status.settings,
            nodes: status.nodes.into_iter().map(Node::from).collect(),
        }
    }
}

impl From<NodeStatus> for Node {
    fn from(node: NodeStatus) -> Self {
        Self {
            name: node.name,
            address: node.address,
            redis_address: node.redis_address,
            redis_cluster_address: node.redis_cluster_address,
            http_address: node.http_address,
            zone: node.zone,
            weight: node.weight,
            state: node.state,
            voter: node.voter,
            primary_slots: node.primary_slots,
            follower_slots: node.follower_slots,
            feature_level: node.feature_level,
            clock_offset_ms: node.clock_offset_ms,
            round_trip_ms: node.round_trip_ms,
            stats: node.stats.map(Stats::from),
        }
    }
}

impl From<NodeStats> for Stats {
    fn from(stats: NodeStats) -> Self {
        Self {
            keys: stats.databases.iter().map(|database| database.keys).sum(),
            follower_keys: stats.follower_keys,
            used_memory_bytes: stats.used_memory_bytes,
            max_memory_bytes: stats.max_memory_bytes,
            resident_bytes: stats.resident_bytes,
            commands: stats.commands,
            hits: stats.hits,
            misses: stats.misses,
            expired_keys: stats.expired_keys,
            evicted_keys: stats.evicted_keys,
            connections: stats.connections,
            uptime_ms: stats.uptime_ms,
            disk_failure: Some(stats.disk_failure).filter(|why| !why.is_empty()),
            disk_errors: stats.disk_errors,
        }
    }
}
