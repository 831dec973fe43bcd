//! A group of shadows that see the same sample of keys, and the scores that compare them.

use super::cache::Shadow;
use super::{Event, sample_mask};
use crate::policy::Capacity;
use crate::{Eviction, Stats};

/// The sample is chosen so that a shadow has one entry for this many of the real cache's bytes, within the next two
/// bounds. That holds for a shadow whose scale is 1.
const BYTES_PER_SHADOW_ENTRY: usize = 32 << 10;
const MIN_SHADOW_ENTRIES: usize = 512;
const MAX_SHADOW_ENTRIES: usize = 2048;
const MAX_SHIFT: u32 = 16;

/// How some policies have done on the same reads. Figures from several shards add up.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Standings {
    /// All the reads of the real cache, and its misses.
    pub reads: f64,
    pub misses: f64,
    pub sampled_reads: f64,
    /// Whether the shadows have had to evict. Until then they cannot differ.
    pub is_full: bool,
    pub entrants: Vec<Standing>,
}

/// How one policy has done at one size.
#[derive(Clone, Debug, PartialEq)]
pub struct Standing {
    pub eviction: Eviction,
    /// The memory that the policy was given, as a multiple of the real cache's.
    pub scale: f32,
    /// An estimate of how many of all the reads the policy would have missed.
    pub misses: f64,
    /// The sampled reads that this policy hit and the current one missed.
    pub wins: f64,
    /// The sampled reads that this policy missed and the current one hit.
    pub losses: f64,
}

/// Returns McNemar's statistic: by how many standard deviations one policy is better than another on the same reads.
pub fn z_score(wins: f64, losses: f64) -> f64 {
    (wins - losses) / (wins + losses).max(1.0).sqrt()
}

struct ScoredShadow {
    shadow: Shadow,
    scale: f32,
    misses: f64,
    /// For each shadow of the group, the reads that it missed and this one hit.
    wins: Vec<f64>,
}

pub(super) struct ShadowGroup {
    shadows: Vec<ScoredShadow>,
    /// One key in `1 << shift` is in the sample.
    shift: u32,
    /// About how many entries a shadow with a scale of 1 has.
    entries: usize,
    sampled_reads: f64,
    /// The real cache's misses among the sampled reads.
    sampled_misses: f64,
    /// The real cache's reads and misses, decayed like the scores, up to the moment at which `counted` was taken.
    real: [f64; 2],
    counted: Stats,
}

impl ShadowGroup {
    /// Makes a shadow for each policy and scale. There may be at most 32.
    pub(super) fn new(policies: impl Iterator<Item = (Eviction, f32)> + Clone, stats: Stats) -> Self {
        let wins = vec![0.0; policies.clone().count()];
        let scored =
            |(eviction, scale)| ScoredShadow { shadow: Shadow::new(eviction), scale, misses: 0.0, wins: wins.clone() };
        let shadows = policies.map(scored).collect();
        Self { shadows, shift: 0, entries: 1, sampled_reads: 0.0, sampled_misses: 0.0, real: [0.0; 2], counted: stats }
    }

    pub(super) fn mask(&self) -> u64 {
        sample_mask(self.shift)
    }

    /// Returns about how many entries a shadow with a scale of 1 has.
    pub(super) fn entries(&self) -> usize {
        self.entries
    }

    /// Returns about twice the standard error that comes from sampling the keys, as a fraction.
    pub(super) fn sampling_error(&self) -> f64 {
        2.0 * ((1.0 - 1.0 / f64::from(1 << self.shift)) / self.entries as f64).sqrt()
    }

    pub(super) fn is_full(&self) -> bool {
        self.shadows[0].shadow.has_evicted
    }

    pub(super) fn heap_bytes(&self) -> usize {
        self.shadows.iter().map(|scored| scored.shadow.heap_bytes()).sum()
    }

    /// Fits the shadows to the real cache's capacity. They start afresh if the sample has become much too large or
    /// small.
    pub(super) fn resize(&mut self, capacity: Capacity, stats: Stats) {
        let wanted = (capacity.bytes / BYTES_PER_SHADOW_ENTRY).clamp(MIN_SHADOW_ENTRIES, MAX_SHADOW_ENTRIES);
        let shift = capacity.entries.div_ceil(wanted).next_power_of_two().ilog2().min(MAX_SHIFT);
        if shift != self.shift && !(wanted / 3..wanted * 3 / 2).contains(&(capacity.entries >> self.shift)) {
            self.restart(stats);
            self.shift = shift;
        }
        self.entries = (capacity.entries >> self.shift).max(1);
        for ScoredShadow { shadow, scale, .. } in &mut self.shadows {
            shadow.set_room(((capacity.bytes >> self.shift) as f64 * f64::from(*scale)) as usize);
        }
    }

    pub(super) fn restart(&mut self, stats: Stats) {
        let shadows = self.shadows.iter().map(|scored| (scored.shadow.tracker.eviction(), scored.scale));
        *self = Self { shift: self.shift, ..Self::new(shadows, stats) };
    }

    /// Shows an event to every shadow, and scores it. Returns whether it was a read of a sampled key.
    pub(super) fn observe(&mut self, hash: u64, event: Event, now_ms: u64) -> bool {
        if hash & self.mask() != 0 {
            return false;
        }
        // Bit n is set if shadow n had the key.
        let mut hits: u32 = 0;
        for scored in self.shadows.iter_mut().rev() {
            hits = hits << 1 | u32::from(scored.shadow.observe(hash, event, now_ms));
        }
        if !matches!(event, Event::Hit(_) | Event::Miss) {
            return false;
        }
        self.sampled_reads += 1.0;
        self.sampled_misses += f64::from(event == Event::Miss);
        if (hits.count_ones() as usize) < self.shadows.len() {
            for (index, scored) in self.shadows.iter_mut().enumerate() {
                if hits >> index & 1 == 0 {
                    scored.misses += 1.0;
                } else {
                    for (other, wins) in scored.wins.iter_mut().enumerate() {
                        *wins += f64::from(!hits >> other & 1);
                    }
                }
            }
        }
        true
    }

    /// Multiplies every count so far by `kept`, so that older reads weigh less.
    pub(super) fn decay_scores(&mut self, kept: f64, stats: Stats) {
        self.real = self.real_at(stats);
        self.counted = stats;
        let scores = self.shadows.iter_mut().flat_map(|scored| scored.wins.iter_mut().chain([&mut scored.misses]));
        let totals = self.real.iter_mut().chain([&mut self.sampled_reads, &mut self.sampled_misses]);
        scores.chain(totals).for_each(|count| *count *= kept);
    }

    /// Returns how many sampled reads one shadow missed.
    pub(super) fn sampled_misses_of(&self, index: usize) -> f64 {
        self.shadows[index].misses
    }

    /// Returns each shadow's results, with its wins and losses against the shadow at index `current`.
    pub(super) fn standings(&self, current: usize, stats: Stats) -> Standings {
        let [reads, misses] = self.real_at(stats);
        // A few hot keys make a sample's share of the hits erratic. Misses are spread evenly, so they set the scale.
        let weight = (misses + f64::from(1 << self.shift)) / (self.sampled_misses + 1.0);
        let standing = |(index, scored): (usize, &ScoredShadow)| Standing {
            eviction: scored.shadow.tracker.eviction(),
            scale: scored.scale,
            misses: (scored.misses * weight).min(reads),
            wins: scored.wins[current],
            losses: self.shadows[current].wins[index],
        };
        let entrants = self.shadows.iter().enumerate().map(standing).collect();
        Standings { reads, misses, sampled_reads: self.sampled_reads, is_full: self.is_full(), entrants }
    }

    /// Returns the real cache's decayed reads and misses, brought up to date with its present totals.
    fn real_at(&self, stats: Stats) -> [f64; 2] {
        let (hits, misses) = (stats.hits - self.counted.hits, stats.misses - self.counted.misses);
        [self.real[0] + (hits + misses) as f64, self.real[1] + misses as f64]
    }
}
