//! Notices when the hit ratio or the latency departs from its recent norm.
//!
//! A norm is a moving mean and variance over windows of five seconds. A departure is reported only if it is large
//! compared with that variance, is large enough to matter, and lasts for two consecutive windows. The new level then
//! becomes the norm.

use crate::Sample;

const WINDOW_MS: u64 = 4500;
/// A window with fewer reads or commands than this is ignored.
const MIN_COUNT: u64 = 200;
const WARM_WINDOWS: u32 = 6;
/// The norm averages over about this many windows.
const NORM_WINDOWS: u32 = 60;
const DEVIATIONS: f64 = 4.0;
const MIN_HIT_RATIO_DROP: f64 = 0.1;
const MIN_LATENCY_FACTOR: f64 = 3.0;
/// Any lower latency counts as this one.
const LATENCY_FLOOR_US: f64 = 1000.0;

#[derive(Default)]
pub struct AnomalyDetector {
    window: Sample,
    miss_ratio: Norm,
    log_latency: Norm,
}

#[derive(Default)]
struct Norm {
    mean: f64,
    variance: f64,
    windows: u32,
    was_above: bool,
}

impl AnomalyDetector {
    /// Takes in a sample, and returns the events that are due. Each has its kind, and the text that follows the node's
    /// name in its message.
    pub fn see(&mut self, sample: &Sample) -> Vec<(&'static str, String)> {
        self.window.extend(sample);
        let mut findings: Vec<(&'static str, String)> = Vec::new();
        if self.window.elapsed_ms < WINDOW_MS {
            return findings;
        }
        let Sample { hits, misses, latency, .. } = std::mem::take(&mut self.window);
        let miss_ratio = misses as f64 / (hits + misses) as f64;
        if hits + misses >= MIN_COUNT
            && let Some(norm) = self.miss_ratio.exceeded_by(miss_ratio, MIN_HIT_RATIO_DROP)
        {
            let [now, norm] = [miss_ratio, norm].map(|misses| 100.0 * (1.0 - misses));
            findings.push(("hit-ratio", format!("hits {now:.0}% of reads, down from {norm:.0}%")));
        }
        let p99_us = latency.quantile_us(0.99).max(LATENCY_FLOOR_US);
        if latency.counts.iter().sum::<u64>() >= MIN_COUNT
            && let Some(norm) = self.log_latency.exceeded_by(p99_us.ln(), MIN_LATENCY_FACTOR.ln())
        {
            let [now, norm] = [p99_us, norm.exp()].map(|us| us / 1000.0);
            findings.push(("latency", format!("has a p99 latency of {now:.1} ms, up from {norm:.1} ms or less")));
        }
        findings
    }
}

impl Norm {
    /// Adds a window's value to the norm. Returns the old mean if this value completes a departure from it.
    fn exceeded_by(&mut self, value: f64, least: f64) -> Option<f64> {
        let excess = value - self.mean;
        if self.windows >= WARM_WINDOWS && excess > least.max(DEVIATIONS * self.variance.sqrt()) {
            return std::mem::replace(&mut self.was_above, true).then(|| std::mem::take(self).mean);
        }
        // During warm-up, an improvement of more than `least`, as when a cold cache fills, makes the norm so far
        // useless.
        if self.windows < WARM_WINDOWS && excess < -least {
            *self = Self { mean: value, windows: 1, ..Self::default() };
            return None;
        }
        self.windows = (self.windows + 1).min(NORM_WINDOWS);
        let weight = 1.0 / f64::from(self.windows);
        self.mean += weight * excess;
        self.variance = (1.0 - weight) * (self.variance + weight * excess * excess);
        self.was_above = false;
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns the kinds of event that these phases cause. Each phase has its length in seconds, a percentage of hits
    /// and a latency bucket.
    fn kinds(phases: &[(u32, u64, usize)]) -> Vec<&'static str> {
        let mut detector = AnomalyDetector::default();
        let mut found = Vec::new();
        for &(seconds, hits, bucket) in phases {
            let mut sample = Sample { elapsed_ms: 1000, hits, misses: 100 - hits, ..Sample::default() };
            sample.latency.counts[bucket] = 100;
            (0..seconds).for_each(|_| found.extend(detector.see(&sample).into_iter().map(|(kind, _)| kind)));
        }
        found
    }

    #[test]
    fn a_lasting_departure_is_told_once() {
        assert_eq!(kinds(&[(60, 90, 2), (600, 50, 2)]), ["hit-ratio"]);
        assert_eq!(kinds(&[(60, 90, 2), (600, 90, 11)]), ["latency"]);
        assert_eq!(kinds(&[(5, 0, 2), (60, 90, 2), (20, 50, 2)]), ["hit-ratio"]);
    }

    #[test]
    fn blips_small_changes_improvements_and_habitual_swings_are_not() {
        assert_eq!(kinds(&[(60, 90, 2), (5, 10, 15), (60, 90, 2)]), [""; 0]);
        assert_eq!(kinds(&[(60, 90, 0), (60, 85, 7)]), [""; 0]);
        assert_eq!(kinds(&[(60, 20, 12), (60, 90, 2)]), [""; 0]);
        assert_eq!(kinds(&[[(15, 90, 2), (15, 60, 2)]; 20].concat()), [""; 0]);
    }
}
