use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::{Client, Result};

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

#[derive(Debug, Default)]
pub(crate) struct Counters {
    pub(crate) local: Level,
    pub(crate) cluster: Level,
    pub(crate) source: Level,
    pub(crate) coalesced: Counter,
    pub(crate) errors_hidden: Counter,
}

#[derive(Debug, Default)]
pub(crate) struct Level {
    hits: Counter,
    misses: Counter,
    pub(crate) errors: Counter,
}

#[derive(Debug, Default)]
pub(crate) struct Counter(AtomicU64);

impl Counter {
    pub(crate) fn add_one(&self) {
        self.0.fetch_add(1, Relaxed);
    }

    fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

impl Level {
    pub(crate) fn count(&self, is_hit: bool) {
        if is_hit { self.hits.add_one() } else { self.misses.add_one() }
    }

    pub(crate) fn counted<T>(&self, read: Result<Option<T>>) -> Result<Option<T>> {
        read.inspect(|found| self.count(found.is_some())).inspect_err(|_| self.errors.add_one())
    }

    fn get(&self) -> LevelStats {
        LevelStats { hits: self.hits.get(), misses: self.misses.get(), errors: self.errors.get() }
    }
}

impl Client {
    /// The figures of the three levels: the local cache, the cluster and the source.
    pub fn stats(&self) -> Stats {
        let Counters { local, cluster, source, coalesced, errors_hidden } = &self.shared.counters;
        Stats {
            local: local.get(),
            cluster: cluster.get(),
            source: source.get(),
            coalesced: coalesced.get(),
            errors_hidden: errors_hidden.get(),
            local_bytes: self.shared.local.bytes(),
            is_breaker_open: self.shared.breaker.is_open(),
        }
    }
}
