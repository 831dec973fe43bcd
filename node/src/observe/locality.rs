//! How many different keys are used, and how many others are used between two uses of one: its reuse distance.
//!
//! Distances come from a sample of the keys, chosen by hash and kept in order of last use, as in SHARDS (Waldspurger
//! et al., FAST 2015). The sample is halved whenever it is full.

use std::collections::VecDeque;

use ringcache_store::Key;
use ringcache_store::sketch::hyperloglog::Union;

use crate::keyspace::Keyspace;

/// Each bucket's upper bound, in keys. One more bucket takes the rest.
pub(crate) const DISTANCE_BOUNDS: [u64; 8] =
    [100, 1_000, 10_000, 100_000, 1_000_000, 10_000_000, 100_000_000, 1_000_000_000];
const SAMPLED_KEYS: usize = 512;
/// One key in two to this power is sampled.
const SHIFTS: std::ops::RangeInclusive<u32> = 6..=22;
const TICKS_PER_MINUTE: u32 = 60;
const RECENT_MINUTES: usize = 5;

/// Of one shard.
pub(crate) struct Locality {
    /// Since they were last collected.
    keys: Box<Union>,
    shift: u32,
    /// The hashes of the sampled keys, the latest last.
    recency: Vec<u64>,
    pub(super) shard_count: u64,
    pub(crate) distances: Distances,
}

/// Estimates for all uses, sampled or not.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Distances {
    pub(crate) counts: [u64; DISTANCE_BOUNDS.len() + 1],
    pub(crate) sum: f64,
    pub(crate) first_uses: u64,
}

/// Of a node.
#[derive(Default)]
pub(crate) struct DistinctKeys {
    ticks: u32,
    /// The present minute is last.
    minutes: VecDeque<Box<Union>>,
    ever: Box<Union>,
}

impl Default for Locality {
    fn default() -> Self {
        let (keys, recency, distances) = Default::default();
        Self { keys, shift: *SHIFTS.start(), recency, shard_count: 1, distances }
    }
}

impl Locality {
    #[inline]
    pub(crate) fn see(&mut self, key: &Key<'_>) {
        let hash = key.hash ^ u64::from(key.db).wrapping_mul(0x9E37_79B9_7F4A_7C15);
        self.keys.add_hash(hash);
        if hash.leading_zeros() >= self.shift {
            self.see_sampled(hash);
        }
    }

    #[inline(never)]
    fn see_sampled(&mut self, hash: u64) {
        let weight: u64 = 1 << self.shift;
        if let Some(position) = self.recency.iter().rposition(|&other| other == hash) {
            let distance = (self.recency.len() - position - 1) as u64 * weight * self.shard_count;
            self.distances.counts[DISTANCE_BOUNDS.partition_point(|&bound| bound < distance)] += weight;
            self.distances.sum += distance as f64 * weight as f64;
            return self.recency[position..].rotate_left(1);
        }
        self.distances.first_uses += weight;
        self.recency.push(hash);
        if self.recency.len() > SAMPLED_KEYS && self.shift < *SHIFTS.end() {
            self.shift += 1;
            self.recency.retain(|hash| hash.leading_zeros() >= self.shift);
        }
        self.recency.drain(..self.recency.len().saturating_sub(SAMPLED_KEYS));
    }
}

impl Distances {
    pub(crate) fn plus(self, other: Self) -> Self {
        let counts = std::array::from_fn(|bucket| self.counts[bucket] + other.counts[bucket]);
        Self { counts, sum: self.sum + other.sum, first_uses: self.first_uses + other.first_uses }
    }
}

impl DistinctKeys {
    /// To be called each second.
    pub(crate) fn tick(&mut self, keyspace: &Keyspace) {
        self.ticks = (self.ticks + 1) % TICKS_PER_MINUTE;
        if self.ticks == 0 {
            self.collect(keyspace);
            self.minutes.drain(..self.minutes.len().saturating_sub(RECENT_MINUTES));
            self.minutes.push_back(Box::default());
        }
    }

    /// In the last five to six minutes, and since the start.
    pub(crate) fn count(&mut self, keyspace: &Keyspace) -> [i64; 2] {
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

#[cfg(test)]
mod tests {
    use ringcache_store::KeyHasher;

    use super::*;

    #[test]
    fn a_loop_has_its_length_as_its_distance() {
        let (mut locality, keys) = (Locality::default(), 300_000u32);
        (0..3 * keys).for_each(|at| locality.see(&KeyHasher::default().key(0, 0, &(at % keys).to_le_bytes())));
        let Distances { counts, sum, first_uses } = locality.distances;
        let is_near = |found: f64, wanted: u32| (0.8..1.2).contains(&(found / f64::from(wanted)));
        assert_eq!(counts.iter().sum::<u64>(), counts[4]);
        assert!(is_near(counts[4] as f64, 2 * keys) && is_near(sum / counts[4] as f64, keys), "{counts:?} {sum}");
        assert!(is_near(first_uses as f64, keys) && is_near(locality.keys.count() as f64, keys));
    }
}
