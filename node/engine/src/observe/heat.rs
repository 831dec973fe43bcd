//! Finds a shard's most used keys, from a sample of its commands.
//!
//! A Count-Min sketch counts every sampled key by hash, and only one that stands out from the sketch's noise has its
//! name kept. Evenly spread traffic therefore costs only a subtraction for each command, and two additions for each
//! sample.

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use ringcache_count_min as count_min;
use ringcache_store::Key;

/// One command in this many is sampled, and counts for that many.
pub const SAMPLE_WEIGHT: u32 = 32;
const WIDTH: usize = 1024;
const MAX_NAMES: usize = 64;
/// A longer key is listed by this many of its first bytes.
const MAX_NAME_BYTES: usize = 512;
const HALF_LIFE_MS: u64 = 5000;

pub struct HotKeySketch {
    until_sample: u32,
    rng: SmallRng,
    counts: Box<[u32; 2 * WIDTH]>,
    total: u64,
    names: Vec<Name>,
    halved_at_ms: u64,
    /// The counts also cover this much time before `halved_at_ms`. It is halved whenever they are.
    earlier_ms: u64,
}

struct Name {
    id: u64,
    db: u8,
    key: Box<[u8]>,
    local_uses: u32,
}

#[derive(Debug, PartialEq)]
pub struct HotKey {
    pub db: u8,
    pub key: Box<[u8]>,
    pub per_second: f64,
    /// Clients served this part of `per_second` from their own copies.
    pub local_per_second: f64,
}

impl Default for HotKeySketch {
    fn default() -> Self {
        let rng = SmallRng::seed_from_u64(0);
        let counts = Box::new([0; 2 * WIDTH]);
        Self { until_sample: 1, rng, counts, total: 0, names: Vec::new(), halved_at_ms: 0, earlier_ms: 0 }
    }
}

impl HotKeySketch {
    /// Returns whether the present command is in the sample. The gaps are random, so no pattern of commands can hide.
    #[inline]
    pub fn samples(&mut self) -> bool {
        self.until_sample -= 1;
        let is_due = self.until_sample == 0;
        if is_due {
            self.until_sample = self.rng.random_range(1..2 * SAMPLE_WEIGHT);
        }
        is_due
    }

    /// Counts uses of a key. `is_local` means that a client served them from its own copy and reported them.
    pub fn count(&mut self, key: &Key<'_>, uses: u32, is_local: bool, now_ms: u64) {
        self.age(now_ms);
        let id = key.hash.wrapping_add(key.db.into());
        count_min::add(&mut self.counts[..], cells(id), uses);
        self.total += u64::from(uses);
        let Some(count) = self.estimate(id) else { return };
        let local_uses = if is_local { uses } else { 0 };
        if let Some(name) = self.names.iter_mut().find(|name| name.id == id) {
            name.local_uses = name.local_uses.saturating_add(local_uses);
            return;
        }
        if self.names.len() == MAX_NAMES {
            let counts = self.names.iter().map(|name| self.estimate(name.id).unwrap_or(0));
            let Some((_, coldest)) = counts.zip(0..).min().filter(|&(least, _)| least < count) else { return };
            self.names.swap_remove(coldest);
        }
        let start = &key.bytes[..key.bytes.len().min(MAX_NAME_BYTES)];
        self.names.push(Name { id, db: key.db, key: start.into(), local_uses });
    }

    pub fn hot_keys(&mut self, now_ms: u64) -> Vec<HotKey> {
        self.age(now_ms);
        let seconds = (self.earlier_ms + now_ms.saturating_sub(self.halved_at_ms)).max(1000) as f64 / 1e3;
        let report = |name: &Name| {
            let count = self.estimate(name.id)?;
            let [per_second, local_per_second] =
                [count, name.local_uses.min(count)].map(|uses| f64::from(uses) / seconds);
            Some(HotKey { db: name.db, key: name.key.clone(), per_second, local_per_second })
        };
        self.names.iter().filter_map(report).collect()
    }

    /// Estimates a key's uses. Returns `None` if chance and the other keys could account for its count.
    fn estimate(&self, id: u64) -> Option<u32> {
        let noise = self.total as f32 / WIDTH as f32;
        let weight = SAMPLE_WEIGHT as f32;
        let count = count_min::estimate(&self.counts[..], cells(id)) as f32 - noise;
        (count > 2.0 * weight + 4.0 * (noise * weight).sqrt()).then_some(count as u32)
    }

    fn age(&mut self, now_ms: u64) {
        let halvings = now_ms.abs_diff(self.halved_at_ms) / HALF_LIFE_MS;
        if halvings == 0 {
            return;
        }
        if halvings > 12 || now_ms < self.halved_at_ms {
            *self = Self { rng: self.rng.clone(), halved_at_ms: now_ms, ..Self::default() };
            return;
        }
        count_min::halve(&mut self.counts[..], halvings as u32);
        for name in &mut self.names {
            name.local_uses >>= halvings;
        }
        self.total >>= halvings;
        self.earlier_ms = (0..halvings).fold(self.earlier_ms, |ms, _| ms.midpoint(HALF_LIFE_MS));
        self.halved_at_ms += halvings * HALF_LIFE_MS;
    }
}

/// Returns a key's counter in each of the sketch's two rows.
fn cells(id: u64) -> [usize; 2] {
    [id as usize % WIDTH, WIDTH + (id >> 32) as usize % WIDTH]
}

#[cfg(test)]
mod tests {
    use ringcache_store::KeyHasher;

    use super::*;

    /// Simulates twenty seconds at 50,000 commands a second. With `has_hot_key`, every hundredth command is for `hot`.
    fn run(has_hot_key: bool) -> HotKeySketch {
        let (mut heat, mut rng) = (HotKeySketch::default(), SmallRng::seed_from_u64(1));
        for number in 0..1_000_000u64 {
            if heat.samples() {
                let name =
                    if has_hot_key && number % 100 == 0 { "hot".into() } else { rng.random::<u32>().to_string() };
                heat.count(&KeyHasher::default().key(0, 0, name.as_bytes()), SAMPLE_WEIGHT, false, number / 50);
            }
        }
        heat
    }

    #[test]
    fn a_key_with_a_hundredth_of_the_traffic_is_found_and_then_fades() {
        let mut heat = run(true);
        let found = heat.hot_keys(20_000);
        assert_eq!(found.iter().map(|hot| &*hot.key).collect::<Vec<_>>(), [b"hot"]);
        assert!((400.0..600.0).contains(&found[0].per_second), "{found:?}");
        assert_eq!(heat.hot_keys(60_000), []);
    }

    #[test]
    fn even_traffic_has_no_hot_keys() {
        assert_eq!(run(false).hot_keys(20_000), []);
    }
}
