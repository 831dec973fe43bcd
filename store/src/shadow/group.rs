//! Some shadows that follow the same sample of keys, and their scores.

use super::cache::Shadow;
use super::{Event, sample_mask};
use crate::policy::Capacity;
use crate::{Eviction, Stats};

/// The sample is chosen so that a shadow of the real cache's size has one entry for this many of its bytes, within
/// these bounds.
const BYTES_PER_SHADOW_ENTRY: usize = 32 << 10;
const SHADOW_ENTRIES: (usize, usize) = (512, 2048);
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

#[derive(Clone, Debug, PartialEq)]
pub struct Standing {
    pub eviction: Eviction,
    /// Its room, as a multiple of the real cache's.
    pub scale: f32,
    /// An estimate of how many of all the reads it would have missed.
    pub misses: f64,
    /// The sampled reads that it hit and the holder missed, and the other way round.
    pub wins: f64,
    pub losses: f64,
}

/// McNemar's statistic: by how many standard deviations one policy is better than another on the same reads.
pub fn z_score(wins: f64, losses: f64) -> f64 {
    (wins - losses) / (wins + losses).max(1.0).sqrt()
}

struct ScoredShadow {
    shadow: Shadow,
    scale: f32,
    misses: f64,
    /// The reads that it hit and each other entrant missed.
    wins: Vec<f64>,
}

pub(super) struct ShadowGroup {
    shadows: Vec<ScoredShadow>,
    /// One key in `1 << shift` is in the sample.
    shift: u32,
    entries: usize,
    sampled_reads: f64,
    /// The real cache's misses among those.
    sampled_misses: f64,
    /// The real cache's reads and misses that still count, up to when its figures were `counted`.
    real: [f64; 2],
    counted: Stats,
}

impl ShadowGroup {
    /// At most 32 policies, each with a scale.
    pub(super) fn new(entrants: impl Iterator<Item = (Eviction, f32)> + Clone, stats: Stats) -> Self {
        let wins = vec![0.0; entrants.clone().count()];
        let enter =
            |(eviction, scale)| ScoredShadow { shadow: Shadow::new(eviction), scale, misses: 0.0, wins: wins.clone() };
        let (entrants, real) = (entrants.map(enter).collect(), [0.0; 2]);
        Self { shadows: entrants, shift: 0, entries: 1, sampled_reads: 0.0, sampled_misses: 0.0, real, counted: stats }
    }

    pub(super) fn mask(&self) -> u64 {
        sample_mask(self.shift)
    }

    /// About how many entries a shadow of the real cache's size has.
    pub(super) fn entries(&self) -> usize {
        self.entries
    }

    /// About twice the standard error, as a share, that comes of sampling the keys.
    pub(super) fn sampling_error(&self) -> f64 {
        2.0 * ((1.0 - 1.0 / f64::from(1 << self.shift)) / self.entries as f64).sqrt()
    }

    pub(super) fn is_full(&self) -> bool {
        self.shadows[0].shadow.has_evicted
    }

    pub(super) fn heap_bytes(&self) -> usize {
        self.shadows.iter().map(|scored| scored.shadow.heap_bytes()).sum()
    }

    /// Starts afresh if the sample has become much too large or too small.
    pub(super) fn resize(&mut self, capacity: Capacity, stats: Stats) {
        let wanted = (capacity.bytes / BYTES_PER_SHADOW_ENTRY).clamp(SHADOW_ENTRIES.0, SHADOW_ENTRIES.1);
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

    /// Returns whether the event was a read of a sampled key.
    pub(super) fn observe(&mut self, hash: u64, event: Event, now_ms: u64) -> bool {
        if hash & self.mask() != 0 {
            return false;
        }
        let observe =
            |hits: u32, scored: &mut ScoredShadow| hits << 1 | u32::from(scored.shadow.observe(hash, event, now_ms));
        let hits = self.shadows.iter_mut().rev().fold(0, observe);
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
                    scored.wins.iter_mut().enumerate().for_each(|(other, wins)| *wins += f64::from(!hits >> other & 1));
                }
            }
        }
        true
    }

    /// Makes everything so far count for this share of what it did.
    pub(super) fn decay_scores(&mut self, kept: f64, stats: Stats) {
        (self.real, self.counted) = (self.real_at(stats), stats);
        let scores = self.shadows.iter_mut().flat_map(|scored| scored.wins.iter_mut().chain([&mut scored.misses]));
        let totals = self.real.iter_mut().chain([&mut self.sampled_reads, &mut self.sampled_misses]);
        scores.chain(totals).for_each(|count| *count *= kept);
    }

    /// The sampled reads that one entrant missed.
    pub(super) fn sampled_misses_of(&self, index: usize) -> f64 {
        self.shadows[index].misses
    }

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

    fn real_at(&self, stats: Stats) -> [f64; 2] {
        let (hits, misses) = (stats.hits - self.counted.hits, stats.misses - self.counted.misses);
        [self.real[0] + (hits + misses) as f64, self.real[1] + misses as f64]
    }
}
