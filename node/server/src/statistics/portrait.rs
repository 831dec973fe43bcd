//! What the dashboard shows of one node.

use ringcache_base::clock;
use ringcache_engine::Keyspace;
use ringcache_proto::text::escape;
use ringcache_telemetry::{Sample, Stats};
use serde::{Deserialize, Serialize};

const HOT_KEYS: usize = 10;

/// One node's part of the dashboard. Its serde form is part of the peer protocol.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Portrait {
    stats: Stats,
    samples: Vec<Sample>,
    /// Each key as inert text, its database, and its uses a second.
    hot_keys: Vec<(String, u8, f64)>,
    policies: Vec<String>,
    reads: f64,
    misses: f64,
    /// Each shard's shadows: a policy, its share of the memory, and how many of the reads it would have missed.
    shadows: Vec<(String, f32, f64)>,
}

impl Portrait {
    pub(super) fn new(stats: Stats, samples: Vec<Sample>, keyspace: &Keyspace) -> Self {
        let mut own = Self { stats, samples, ..Self::default() };
        for mut shard in keyspace.shards() {
            let hot_keys = shard.sink.observers.heat.hot_keys(clock::unix_ms());
            own.hot_keys.extend(hot_keys.into_iter().map(|hot| (escape(hot.key), hot.db, hot.per_second)));
            own.policies.push(shard.eviction().to_string());
            let standings = shard.standings().unwrap_or_default();
            (own.reads, own.misses) = (own.reads + standings.reads, own.misses + standings.misses);
            own.shadows.extend(standings.entrants.iter().map(|it| (it.eviction.to_string(), it.scale, it.misses)));
        }
        own.hot_keys.sort_by(|a, b| b.2.total_cmp(&a.2));
        own.hot_keys.truncate(HOT_KEYS);
        own
    }
}
