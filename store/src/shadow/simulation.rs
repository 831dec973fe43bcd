//! Simulates one cache offline, with the same policies and the same `auto` as a shard.

use xxhash_rust::xxh3::xxh3_64;

use super::cache::Shadow;
use super::tuner::Tuner;
use super::{EntrySummary, Event};
use crate::{Eviction, Stats};

/// The sample is resized this often, as a shard's background work would do.
const REQUESTS_PER_UPKEEP: u64 = 256;

/// A cache without values that a trace of requests can be run through.
pub struct Simulation {
    cache: Shadow,
    tuner: Option<Tuner>,
    stats: Stats,
}

impl Simulation {
    pub fn new(eviction: Eviction, capacity_bytes: usize) -> Self {
        let mut cache = Shadow::new(eviction);
        let stats = Stats::default();
        cache.set_room(capacity_bytes);
        Self { cache, tuner: (eviction == Eviction::AUTO).then(|| Tuner::new(stats)), stats }
    }

    /// Reads a key, and fills it with this many bytes if it is missing. Returns whether it was a hit.
    pub fn request(&mut self, key: u64, bytes: usize) -> bool {
        let hash = xxh3_64(&key.to_le_bytes());
        let held = self.cache.bytes_of(hash);
        let entry = EntrySummary { bytes: held.unwrap_or(bytes), deadline_ms: None };
        self.cache.observe(hash, Event::Hit(entry), 0);
        if held.is_some() {
            self.stats.hits += 1;
        } else {
            self.stats.misses += 1;
        }
        if let Some(tuner) = &mut self.tuner {
            if (self.stats.hits + self.stats.misses) % REQUESTS_PER_UPKEEP == 1 {
                tuner.group.resize(self.cache.tracker.capacity(), self.stats);
            }
            let events = if held.is_some() {
                &[Event::Hit(entry)][..]
            } else {
                &[Event::Miss, Event::Write { entry, is_new: true }]
            };
            events.iter().for_each(|&event| tuner.observe(hash, event, 0, self.stats));
            self.cache.tracker.switch_to(tuner.choice());
            self.cache.tracker.hand_over(&mut self.cache.records, 64);
        }
        held.is_some()
    }

    /// Returns the policy that is in charge now.
    pub fn eviction(&self) -> Eviction {
        self.cache.tracker.eviction()
    }
}
