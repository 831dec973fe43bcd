use crate::Client;
use crate::counters::{Counters, Level};

/// What a client and its clones have done since it connected. From [`Client::stats`].
///
/// It covers `get`, `get_with_ttl`, and everything built on them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// A hit is a read that the local cache answered, even if the answer is that the key is missing.
    pub local: LevelStats,
    /// The reads that went on to a node.
    pub cluster: LevelStats,
    /// The keys that a loader was asked for. A miss is one that it did not find.
    pub source: LevelStats,
    /// Misses that got the result of another caller's load.
    pub coalesced: u64,
    /// Loads that failed, and whose callers got the old value.
    pub errors_hidden: u64,
    /// The present size of the local cache.
    pub local_bytes: u64,
    /// Whether loads are going straight to the source, because the cluster does not answer.
    pub is_breaker_open: bool,
}

/// The reads of one level.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct LevelStats {
    /// Those that found something.
    pub hits: u64,
    /// Those that did not.
    pub misses: u64,
    /// Those that failed.
    pub errors: u64,
}

impl LevelStats {
    fn of(level: &Level) -> Self {
        Self { hits: level.hits.get(), misses: level.misses.get(), errors: level.errors.get() }
    }
}

impl Client {
    /// The figures of the three levels: the local cache, the cluster and the source.
    pub fn stats(&self) -> Stats {
        let Counters { local, cluster, source, coalesced, errors_hidden } = &self.shared.counters;
        Stats {
            local: LevelStats::of(local),
            cluster: LevelStats::of(cluster),
            source: LevelStats::of(source),
            coalesced: coalesced.get(),
            errors_hidden: errors_hidden.get(),
            local_bytes: self.shared.local.bytes(),
            is_breaker_open: self.shared.breaker.is_open(),
        }
    }
}
