//! The part of `base2histogram` that openraft uses, with a bucket for each power of two.
//!
//! At its first use the real crate fills tables for all sixteen of its precisions: 26 MiB, over half of an idle node.
//! ringcache reads none of these statistics. Remove this patch once the crate builds only the table that is asked for.

use std::fmt;
use std::marker::PhantomData;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Histogram<T = ()> {
    /// By the number of bits in the value.
    counts: [u64; 65],
    metadata: PhantomData<T>,
}

/// Each percentile is rounded down to a power of two.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PercentileStats {
    pub samples: u64,
    pub p0_1: u64,
    pub p1: u64,
    pub p5: u64,
    pub p10: u64,
    pub p50: u64,
    pub p90: u64,
    pub p99: u64,
    pub p99_9: u64,
}

/// A line of percentiles for each histogram.
#[derive(Clone, Debug, Default)]
pub struct AsciiChart(Vec<(String, PercentileStats)>);

impl<T> Default for Histogram<T> {
    fn default() -> Self {
        Self { counts: [0; 65], metadata: PhantomData }
    }
}

impl<T> Histogram<T> {
    pub fn new() -> Self {
        Self::default()
    }

    pub fn record(&mut self, value: u64) {
        self.record_n(value, 1);
    }

    pub fn record_n(&mut self, value: u64, count: u64) {
        self.counts[(u64::BITS - value.leading_zeros()) as usize] += count;
    }

    pub fn percentile_stats(&self) -> PercentileStats {
        let samples: u64 = self.counts.iter().sum();
        let [p0_1, p1, p5, p10, p50, p90, p99, p99_9] = [1, 10, 50, 100, 500, 900, 990, 999].map(|permille: u64| {
            let (rank, mut seen) = (samples.saturating_mul(permille).div_ceil(1000), 0);
            let bits = self.counts.iter().position(|count| {
                seen += count;
                seen >= rank
            });
            bits.and_then(|bits| bits.checked_sub(1)).map_or(0, |shift| 1 << shift)
        });
        PercentileStats { samples, p0_1, p1, p5, p10, p50, p90, p99, p99_9 }
    }
}

impl fmt::Display for PercentileStats {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, formatter)
    }
}

impl AsciiChart {
    pub fn new() -> Self {
        Self::default()
    }

    #[must_use]
    pub fn add(mut self, name: &str, histogram: Histogram) -> Self {
        self.0.push((name.into(), histogram.percentile_stats()));
        self
    }

    pub fn detailed(&self) -> String {
        self.0.iter().map(|(name, stats)| format!("{name}: {stats}\n")).collect()
    }
}
