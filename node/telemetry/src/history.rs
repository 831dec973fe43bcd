//! Keeps the recent past, for the dashboard's charts: a few hundred samples at each of three resolutions.

use std::collections::VecDeque;

use ringcache_base::{Front, clock};
use serde::{Deserialize, Serialize};

use crate::{Histogram, Latencies, Stats};

/// Each tier's samples span this many seconds. The tiers reach back five minutes, 75 minutes and 25 hours.
const STEPS_S: [u64; 3] = [1, 15, 300];
const SAMPLES: usize = 302;

/// Records what a node did during one interval.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Sample {
    /// The interval began at this time.
    pub(crate) unix_s: u64,
    /// This is the time that the counts cover. It is longer than the step after a pause, and shorter after a start.
    pub(crate) elapsed_ms: u64,
    pub(crate) commands: u64,
    pub(crate) hits: u64,
    pub(crate) misses: u64,
    pub(crate) evicted: u64,
    pub latency: Histogram,
    /// This much memory was in use at the end of the interval.
    pub(crate) used_bytes: u64,
}

/// Selects the samples of one resolution, from a given time on.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Span {
    pub(crate) step_s: u64,
    pub(crate) since_s: u64,
}

#[derive(Default)]
pub struct History([VecDeque<Sample>; STEPS_S.len()]);

impl Sample {
    /// Returns the totals since the node started.
    pub fn totals_of(stats: &Stats, latencies: &Latencies) -> Self {
        let latencies = Front::ALL.map(|front| latencies.of(front));
        Self {
            unix_s: (clock::unix_ms() + 500) / 1000,
            elapsed_ms: stats.uptime_ms,
            commands: stats.commands,
            hits: stats.hits,
            misses: stats.misses,
            evicted: stats.evicted_keys,
            latency: latencies.into_iter().fold(Histogram::default(), Histogram::plus),
            used_bytes: stats.used_memory_bytes,
        }
    }

    pub fn since(&self, before: &Self) -> Self {
        Self {
            unix_s: self.unix_s.saturating_sub(1),
            elapsed_ms: self.elapsed_ms - before.elapsed_ms,
            commands: self.commands - before.commands,
            hits: self.hits - before.hits,
            misses: self.misses - before.misses,
            evicted: self.evicted - before.evicted,
            latency: self.latency.minus(before.latency),
            used_bytes: self.used_bytes,
        }
    }

    pub(crate) fn extend(&mut self, next: &Self) {
        self.elapsed_ms += next.elapsed_ms;
        self.commands += next.commands;
        self.hits += next.hits;
        self.misses += next.misses;
        self.evicted += next.evicted;
        self.latency = self.latency.plus(next.latency);
        self.used_bytes = next.used_bytes;
    }
}

impl History {
    pub fn add(&mut self, sample: &Sample) {
        for (tier, step_s) in self.0.iter_mut().zip(STEPS_S) {
            let unix_s = sample.unix_s - sample.unix_s % step_s;
            // The clock may have been set back.
            while tier.pop_back_if(|last| last.unix_s > unix_s).is_some() {}
            match tier.back_mut().filter(|last| last.unix_s == unix_s) {
                Some(last) => last.extend(sample),
                None => tier.push_back(Sample { unix_s, ..*sample }),
            }
            tier.drain(..tier.len().saturating_sub(SAMPLES));
        }
    }

    pub fn latest(&self) -> Sample {
        self.0[0].back().copied().unwrap_or_default()
    }

    /// Returns the samples in the span. The list is empty if no tier has the span's step.
    pub fn samples(&self, span: Span) -> Vec<Sample> {
        let tier = self.0.iter().zip(STEPS_S).filter(|&(_, step_s)| step_s == span.step_s).flat_map(|(tier, _)| tier);
        tier.filter(|sample| sample.unix_s >= span.since_s).copied().collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_tier_sums_its_seconds_and_stays_bounded() {
        let mut history = History::default();
        (0..6000).for_each(|unix_s| history.add(&Sample { unix_s, commands: 2, ..Sample::default() }));
        for (step_s, samples) in [(1, SAMPLES), (15, SAMPLES), (300, 20), (7, 0)] {
            let found = history.samples(Span { step_s, since_s: 0 });
            assert_eq!(found.len(), samples);
            assert!(found.iter().all(|sample| sample.commands == 2 * step_s));
        }
    }
}
