//! Gathers what the dashboard shows of one node.

use ringcache_base::clock;
use ringcache_engine::Keyspace;
use ringcache_proto::text::escape;
use ringcache_telemetry::{Sample, Stats};
use serde::{Deserialize, Serialize};

const HOT_KEYS: usize = 10;

/// Holds one node's part of the dashboard. Its serde form is part of the peer protocol.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct NodeOverview {
    stats: Stats,
    samples: Vec<Sample>,
    /// Each entry has a key as escaped text, its database, and its uses per second.
    hot_keys: Vec<(String, u8, f64)>,
    policies: Vec<String>,
    reads: f64,
    misses: f64,
    /// Each entry is one simulated policy of one shard: the policy, its share of the memory, and how many of the reads
    /// it would have missed.
    shadows: Vec<(String, f32, f64)>,
}

impl NodeOverview {
    pub(super) fn new(stats: Stats, samples: Vec<Sample>, keyspace: &Keyspace) -> Self {
        let mut overview = Self { stats, samples, ..Self::default() };
        for mut shard in keyspace.shards() {
            let hot_keys = shard.sink.observers.heat.hot_keys(clock::unix_ms());
            overview.hot_keys.extend(hot_keys.into_iter().map(|hot| (escape(hot.key), hot.db, hot.per_second)));
            overview.policies.push(shard.eviction().to_string());
            let standings = shard.standings().unwrap_or_default();
            overview.reads += standings.reads;
            overview.misses += standings.misses;
            overview.shadows.extend(
                standings.entrants.iter().map(|entrant| (entrant.eviction.to_string(), entrant.scale, entrant.misses)),
            );
        }
        overview.hot_keys.sort_by(|a, b| b.2.total_cmp(&a.2));
        overview.hot_keys.truncate(HOT_KEYS);
        overview
    }
}
