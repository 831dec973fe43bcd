//! `auto`: the candidates compete as shadows, and the real cache follows the winner.

use super::Event;
use super::group::{ShadowGroup, Standings, z_score};
use crate::{Eviction, Stats};

/// The sizes for which the hit ratio is estimated. S3-FIFO stands in for the policy there, since it costs least.
const SCALES: [f32; 3] = [0.5, 2.0, 4.0];
/// A round is as many sampled reads as a shadow has entries, and at least this many.
const MIN_ROUND_READS: usize = 64;
/// What a round counts for after the next. A score is mostly that of the last 32 rounds.
const KEPT_PER_ROUND: f64 = 1.0 - 1.0 / 32.0;
/// Reads come in runs, so they are not the independent trials that a z-test assumes, and its bar is set high.
pub const MIN_Z: f64 = 3.0;
/// The hysteresis: a challenger must spare this share of the holder's misses, for this many rounds in a row.
const MIN_GAIN: f64 = 0.02;
const ROUNDS_TO_WIN: u32 = 2;

pub(super) struct Tuner {
    pub(super) group: ShadowGroup,
    current: usize,
    /// Who has been ahead, and for how many rounds.
    challenger: (usize, u32),
    round_reads: usize,
}

impl Tuner {
    pub(super) fn new(stats: Stats) -> Self {
        let candidates = Eviction::CANDIDATES.into_iter().map(|candidate| (candidate, 1.0));
        let group = ShadowGroup::new(candidates.chain(SCALES.map(|scale| (Eviction::S3_FIFO, scale))), stats);
        Self { group, current: 0, challenger: (0, 0), round_reads: 0 }
    }

    pub(super) fn choice(&self) -> Eviction {
        Eviction::CANDIDATES[self.current]
    }

    pub(super) fn observe(&mut self, hash: u64, event: Event, now_ms: u64, stats: Stats) {
        self.round_reads += usize::from(self.group.observe(hash, event, now_ms));
        if self.round_reads >= self.group.entries().max(MIN_ROUND_READS) {
            self.round_reads = 0;
            self.choose_policy(stats);
            self.group.decay_scores(KEPT_PER_ROUND, stats);
        }
    }

    /// The candidates, and then the holder at each other size.
    pub(super) fn standings(&self, stats: Stats) -> Standings {
        let mut standings = self.group.standings(self.current, stats);
        let stand_in =
            standings.entrants.iter().find(|it| it.eviction == Eviction::S3_FIFO).map_or(0.0, |it| it.misses);
        let ratio = if stand_in > 0.0 { standings.misses / stand_in } else { 1.0 };
        for sized in &mut standings.entrants[Eviction::CANDIDATES.len()..] {
            (sized.eviction, sized.misses) = (self.choice(), (sized.misses * ratio).min(standings.reads));
        }
        standings
    }

    fn choose_policy(&mut self, stats: Stats) {
        let (standings, misses) =
            (self.group.standings(self.current, stats), self.group.sampled_misses_of(self.current));
        let candidates = standings.entrants[..Eviction::CANDIDATES.len()].iter().enumerate();
        // A sample can flatter a policy by the luck of its keys, however many reads there are. The first candidate is
        // the best on the whole, so only a move away from it has to allow for that.
        let min_gain = |index: usize| MIN_GAIN + if index == 0 { 0.0 } else { self.group.sampling_error() };
        let better = candidates.filter(|&(index, it)| {
            z_score(it.wins, it.losses) >= MIN_Z && it.wins - it.losses >= min_gain(index) * misses
        });
        let best = better.max_by(|(_, a), (_, b)| (a.wins - a.losses).total_cmp(&(b.wins - b.losses)));
        self.challenger = match best {
            None => (self.current, 0),
            Some((index, _)) if index == self.challenger.0 => (index, self.challenger.1 + 1),
            Some((index, _)) => (index, 1),
        };
        if self.challenger.1 >= ROUNDS_TO_WIN {
            (self.current, self.challenger.1) = (self.challenger.0, 0);
        }
    }
}
