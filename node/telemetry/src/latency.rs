//! Measures how long commands take, from when they have been read until their replies are ready to send.
//!
//! Commands that arrive together are answered together, so one reading of the clock at each end serves them all.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::Instant;

use ringcache_base::Front;
use serde::{Deserialize, Serialize};

/// These are the buckets' upper bounds. One more bucket takes everything above them.
pub const BOUNDS_US: [u64; 20] = [
    5, 10, 20, 50, 100, 200, 500, 1_000, 2_000, 5_000, 10_000, 20_000, 50_000, 100_000, 200_000, 500_000, 1_000_000,
    2_000_000, 5_000_000, 10_000_000,
];
const BUCKETS: usize = BOUNDS_US.len() + 1;
const STRIPES: usize = 64;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Histogram {
    pub counts: [u64; BUCKETS],
    pub sum_ns: u64,
}

/// Each thread records into its own stripe, so that up to `STRIPES` threads share no counter.
pub struct Latencies(Box<[Stripe]>);

#[derive(Default)]
#[repr(align(128))]
struct Stripe([Cells; Front::ALL.len()]);

#[derive(Default)]
struct Cells {
    counts: [AtomicU64; BUCKETS],
    sum_ns: AtomicU64,
}

/// Times the commands whose replies have not been sent yet.
#[derive(Default)]
pub struct Stopwatch {
    since: Option<Instant>,
    commands: usize,
}

impl Default for Latencies {
    fn default() -> Self {
        Self((0..STRIPES).map(|_| Stripe::default()).collect())
    }
}

impl Latencies {
    #[inline]
    pub fn record(&self, front: Front, since: Instant, commands: usize) {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static STRIPE: usize = THREADS.fetch_add(1, Relaxed) % STRIPES);
        let cells = &self.0[STRIPE.with(|index| *index)].0[front as usize];
        let ns = since.elapsed().as_nanos() as u64;
        let bucket = BOUNDS_US.iter().take_while(|&&bound| ns > bound * 1000).count();
        cells.counts[bucket].fetch_add(commands as u64, Relaxed);
        cells.sum_ns.fetch_add(ns.wrapping_mul(commands as u64), Relaxed);
    }

    pub fn of(&self, front: Front) -> Histogram {
        let read = |cells: &Cells| Histogram {
            counts: cells.counts.each_ref().map(|count| count.load(Relaxed)),
            sum_ns: cells.sum_ns.load(Relaxed),
        };
        self.0.iter().map(|stripe| read(&stripe.0[front as usize])).fold(Histogram::default(), Histogram::plus)
    }
}

impl Histogram {
    pub(crate) fn plus(self, other: Self) -> Self {
        self.merge(other, u64::wrapping_add)
    }

    pub(crate) fn minus(self, other: Self) -> Self {
        self.merge(other, u64::wrapping_sub)
    }

    fn merge(self, other: Self, merge: fn(u64, u64) -> u64) -> Self {
        let counts = std::array::from_fn(|bucket| merge(self.counts[bucket], other.counts[bucket]));
        Self { counts, sum_ns: merge(self.sum_ns, other.sum_ns) }
    }

    /// Estimates a quantile. Like Prometheus, it assumes that a bucket's commands are spread evenly over the bucket.
    pub fn quantile_us(&self, share: f64) -> f64 {
        let mut rank = share * self.counts.iter().sum::<u64>() as f64;
        let mut lower = 0.0;
        if rank == 0.0 {
            return 0.0;
        }
        for (count, upper) in self.counts.map(|count| count as f64).into_iter().zip(BOUNDS_US.map(|us| us as f64)) {
            if count > 0.0 && rank <= count {
                return lower + (upper - lower) * rank / count;
            }
            rank -= count;
            lower = upper;
        }
        lower
    }
}

impl Stopwatch {
    #[inline]
    pub fn start(&mut self) {
        self.since.get_or_insert_with(Instant::now);
    }

    #[inline]
    pub fn count(&mut self, commands: usize) {
        self.commands += commands;
    }

    #[inline]
    pub fn stop(&mut self, latencies: &Latencies, front: Front) {
        if let Self { since: Some(since), commands: commands @ 1.. } = std::mem::take(self) {
            latencies.record(front, since, commands);
        }
    }
}
