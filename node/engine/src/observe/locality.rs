//! Measures how many different keys are used, and their reuse distances. A reuse distance is the number of other keys
//! that are used between two uses of one key.
//!
//! Distances come from a sample of the keys, chosen by hash and kept in order of last use, as in SHARDS (Waldspurger
//! et al., FAST 2015). The sample is halved whenever it is full.

use ringcache_store::Key;
use ringcache_store::sketch::hyperloglog::Union;

/// These are the buckets' upper bounds, in keys. One more bucket takes the rest.
pub const DISTANCE_BOUNDS: [u64; 8] = [100, 1_000, 10_000, 100_000, 1_000_000, 10_000_000, 100_000_000, 1_000_000_000];
const SAMPLED_KEYS: usize = 512;
/// One key in `1 << shift` is sampled, and `shift` stays within this range.
const SHIFTS: std::ops::RangeInclusive<u32> = 6..=22;

/// Holds one shard's measurements.
pub struct Locality {
    /// This sketch counts the keys that have been used since it was last collected.
    pub(crate) keys: Box<Union>,
    shift: u32,
    /// These are the hashes of the sampled keys, with the most recently used last.
    recency: Vec<u64>,
    pub(super) shard_count: u64,
    pub distances: Distances,
}

/// Holds a histogram of reuse distances, scaled up from the sample to estimate all uses.
#[derive(Clone, Copy, Debug, Default)]
pub struct Distances {
    pub counts: [u64; DISTANCE_BOUNDS.len() + 1],
    pub sum: f64,
    pub first_uses: u64,
}

impl Default for Locality {
    fn default() -> Self {
        Self {
            keys: Box::default(),
            shift: *SHIFTS.start(),
            recency: Vec::new(),
            shard_count: 1,
            distances: Distances::default(),
        }
    }
}

impl Locality {
    #[inline]
    pub fn see(&mut self, key: &Key<'_>) {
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
    pub fn plus(self, other: Self) -> Self {
        let counts = std::array::from_fn(|bucket| self.counts[bucket] + other.counts[bucket]);
        Self { counts, sum: self.sum + other.sum, first_uses: self.first_uses + other.first_uses }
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
