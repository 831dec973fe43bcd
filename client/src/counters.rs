//! The counts that a client and its clones keep of their reads and loads.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::Result;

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
    pub(crate) hits: Counter,
    pub(crate) misses: Counter,
    pub(crate) errors: Counter,
}

#[derive(Debug, Default)]
pub(crate) struct Counter(AtomicU64);

impl Counter {
    pub(crate) fn add_one(&self) {
        self.0.fetch_add(1, Relaxed);
    }

    pub(crate) fn get(&self) -> u64 {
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
}
