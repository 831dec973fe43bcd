//! Tells which keys are hot: those that are read four times within a second, and within 4,096 reads that miss.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU8, AtomicU64};
use std::time::Instant;

use ringcache_count_min as count_min;

const HOT_READS: u8 = 4;
const WINDOW_READS: u64 = 4096;
const WINDOW_MS: u64 = 1000;
/// With two rows of this many, under one in 5,000 reads of cold keys passes for hot.
const WIDTH: usize = 8192;

/// A Count-Min sketch that is emptied after each window. Threads may lose each other's counts, which does no harm.
pub(super) struct Sketch {
    counts: Box<[AtomicU8]>,
    reads: AtomicU64,
    epoch: Instant,
    emptied_ms: AtomicU64,
}

impl Sketch {
    pub(super) fn new() -> Self {
        let counts = (0..2 * WIDTH).map(|_| AtomicU8::new(0)).collect();
        Self { counts, reads: AtomicU64::new(0), epoch: Instant::now(), emptied_ms: AtomicU64::new(0) }
    }

    /// Counts a read, and returns whether its key is hot.
    pub(super) fn count(&self, hash: u64, now: Instant) -> bool {
        let now_ms = now.saturating_duration_since(self.epoch).as_millis() as u64;
        let mut counts = &*self.counts;
        if self.reads.fetch_add(1, Relaxed) >= WINDOW_READS || now_ms >= self.emptied_ms.load(Relaxed) + WINDOW_MS {
            self.reads.store(0, Relaxed);
            self.emptied_ms.store(now_ms, Relaxed);
            count_min::clear(&mut counts);
        }
        let cells = [(hash >> 8) as usize % WIDTH, WIDTH + (hash >> 32) as usize % WIDTH];
        count_min::add_conservatively(&mut counts, cells, 1) >= HOT_READS
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use rand::prelude::*;

    use super::*;

    #[test]
    fn a_key_is_hot_at_its_fourth_read_within_a_second() {
        let (sketch, start) = (Sketch::new(), Instant::now());
        let read_at = |ms| sketch.count(7, start + Duration::from_millis(ms));
        assert_eq!([0, 100, 200, 300].map(read_at), [false, false, false, true]);
        assert_eq!([2000, 2600, 3200, 3800, 4400].map(read_at), [false; 5]);
    }

    #[test]
    fn cold_keys_seldom_pass_for_hot() {
        let (sketch, now, mut rng) = (Sketch::new(), Instant::now(), StdRng::seed_from_u64(1));
        assert!((0..500_000).filter(|_| sketch.count(rng.random(), now)).count() < 100);
    }
}
