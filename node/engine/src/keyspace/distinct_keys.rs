//! Counts the different keys that a node is asked for, over all its shards.

use std::collections::VecDeque;

use ringcache_store::sketch::hyperloglog::Union;

use super::Keyspace;

const TICKS_PER_MINUTE: u32 = 60;
const RECENT_MINUTES: usize = 5;

/// Holds one node's sketches of the keys used in each recent minute and since the start.
#[derive(Default)]
pub struct DistinctKeys {
    ticks: u32,
    /// The present minute is last.
    minutes: VecDeque<Box<Union>>,
    ever: Box<Union>,
}

impl DistinctKeys {
    /// Starts a new minute on every sixtieth call. The caller must call it once a second.
    pub fn tick(&mut self, keyspace: &Keyspace) {
        self.ticks = (self.ticks + 1) % TICKS_PER_MINUTE;
        if self.ticks == 0 {
            self.collect(keyspace);
            self.minutes.drain(..self.minutes.len().saturating_sub(RECENT_MINUTES));
            self.minutes.push_back(Box::default());
        }
    }

    /// Returns the number of distinct keys in the last five to six minutes, and the number since the start.
    pub fn count(&mut self, keyspace: &Keyspace) -> [i64; 2] {
        self.collect(keyspace);
        let mut recent = Union::default();
        self.minutes.iter().for_each(|minute| recent.absorb(minute));
        [recent.count(), self.ever.count()]
    }

    fn collect(&mut self, keyspace: &Keyspace) {
        let mut minute: Box<Union> = self.minutes.pop_back().unwrap_or_default();
        keyspace.shards().for_each(|mut shard| minute.absorb(&std::mem::take(&mut shard.sink.observers.locality.keys)));
        self.ever.absorb(&minute);
        self.minutes.push_back(minute);
    }
}
