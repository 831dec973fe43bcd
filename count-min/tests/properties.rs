//! Checks sketches of random shapes against exact counts. Each case follows from its seed.

use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

use rand::prelude::*;
use ringcache_count_min::{add, add_conservatively, clear, estimate, halve};

const KEYS: usize = 40;

struct Case {
    seed: u64,
    cell_count: usize,
    cells_by_key: Vec<Vec<usize>>,
    /// Each addition is a key and an amount.
    additions: Vec<(usize, u8)>,
}

impl Case {
    fn new(seed: u64) -> Self {
        let mut rng = StdRng::seed_from_u64(seed);
        let (width, depth): (usize, usize) = (rng.random_range(1..64), rng.random_range(1..5));
        let mut random_cells = || (0..depth).map(|row| row * width + rng.random_range(0..width)).collect();
        let cells_by_key = (0..KEYS).map(|_| random_cells()).collect();
        let additions = (0..300).map(|_| (rng.random_range(0..KEYS), rng.random_range(0..60))).collect();
        Self { seed, cell_count: width * depth, cells_by_key, additions }
    }

    fn cells(&self, key: usize) -> impl Iterator<Item = usize> + Clone {
        self.cells_by_key[key].iter().copied()
    }

    /// Returns the counters after every addition, made with plain `add`.
    fn filled(&self) -> Vec<u32> {
        let mut counters = vec![0; self.cell_count];
        for &(key, amount) in &self.additions {
            add(&mut counters[..], self.cells(key), amount.into());
        }
        counters
    }
}

fn cases() -> impl Iterator<Item = Case> {
    (0..200).map(Case::new)
}

#[test]
fn each_counter_is_the_sum_of_the_keys_that_share_it() {
    for case in cases() {
        for (cell, counter) in case.filled().into_iter().enumerate() {
            let sharing = case.additions.iter().filter(|&&(key, _)| case.cells_by_key[key].contains(&cell));
            assert_eq!(counter, sharing.map(|&(_, amount)| u32::from(amount)).sum(), "seed {}", case.seed);
        }
    }
}

#[test]
fn a_conservative_estimate_lies_between_the_true_count_and_the_plain_estimate() {
    let mut improved = 0;
    for case in cases() {
        let (mut conservative, mut exact) = (vec![0u32; case.cell_count], [0; KEYS]);
        for &(key, amount) in &case.additions {
            add_conservatively(&mut conservative[..], case.cells(key), amount.into());
            exact[key] += u32::from(amount);
        }
        let plain = case.filled();
        for (key, exact) in exact.into_iter().enumerate() {
            let [low, high] = [&conservative, &plain].map(|counters| estimate(&counters[..], case.cells(key)));
            assert!(exact <= low && low <= high, "seed {}", case.seed);
            improved += usize::from(low < high);
        }
    }
    assert!(improved > 0);
}

#[test]
fn an_addition_raises_the_estimate_by_its_amount_up_to_the_maximum() {
    for case in cases() {
        let mut counters = vec![0u8; case.cell_count];
        for (step, &(key, amount)) in case.additions.iter().enumerate() {
            let expected = estimate(&counters[..], case.cells(key)).saturating_add(amount);
            let add = if step % 2 == 0 { add } else { add_conservatively };
            assert_eq!(add(&mut counters[..], case.cells(key), amount), expected, "seed {}", case.seed);
            assert_eq!(estimate(&counters[..], case.cells(key)), expected, "seed {}", case.seed);
        }
    }
}

#[test]
fn halving_halves_every_estimate_and_clearing_leaves_none() {
    for case in cases() {
        let before = case.filled();
        for times in [0, 1, 5, 40] {
            let mut after = before.clone();
            halve(&mut after[..], times);
            for key in 0..KEYS {
                let expected = u64::from(estimate(&before[..], case.cells(key))) >> times;
                assert_eq!(u64::from(estimate(&after[..], case.cells(key))), expected, "seed {}", case.seed);
            }
        }
        let mut cleared = before;
        clear(&mut cleared[..]);
        assert_eq!(cleared, vec![0; case.cell_count], "seed {}", case.seed);
    }
}

#[test]
fn atomic_counters_on_one_thread_equal_plain_ones() {
    for case in cases() {
        let mut plain = vec![0u8; case.cell_count];
        let atomic: Vec<AtomicU8> = plain.iter().copied().map(AtomicU8::new).collect();
        for &(key, amount) in &case.additions {
            add_conservatively(&mut plain[..], case.cells(key), amount);
            add_conservatively(&mut &atomic[..], case.cells(key), amount);
        }
        assert!(atomic.iter().map(|counter| counter.load(Relaxed)).eq(plain), "seed {}", case.seed);
    }
}
