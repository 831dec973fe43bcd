//! Implements `auto`: the candidate policies compete as shadows, and the real cache switches to the winner.

use super::Event;
use super::group::{ShadowGroup, Standings, z_score};
use crate::{Eviction, Stats};

/// The multiples of the cache's size for which the hit ratio is estimated. S3-FIFO stands in for the current policy at
/// those sizes, since it costs least.
const SCALES: [f32; 3] = [0.5, 2.0, 4.0];
/// A round is as many sampled reads as a shadow has entries, and at least this many.
const MIN_ROUND_READS: usize = 64;
/// Each round multiplies the scores by this, so a score is mostly that of the last 32 rounds.
const KEPT_PER_ROUND: f64 = 1.0 - 1.0 / 32.0;
/// The z-score from which one policy counts as better than another. It is set high, because reads come in runs and are
/// not the independent trials that a z-test assumes.
pub const MIN_Z_SCORE: f64 = 3.0;
/// A challenger must save this share of the current policy's misses, for `ROUNDS_TO_WIN` rounds in a row. That keeps
/// the choice from flapping.
const MIN_GAIN: f64 = 0.02;
const ROUNDS_TO_WIN: u32 = 2;

pub(super) struct Tuner {
    pub(super) group: ShadowGroup,
    /// The index of the chosen policy among the candidates.
    current: usize,
    /// The candidate that was best in the last round, and for how many rounds in a row it has been.
    challenger: usize,
    rounds_ahead: u32,
    round_reads: usize,
}

impl Tuner {
    pub(super) fn new(stats: Stats) -> Self {
        let candidates = Eviction::CANDIDATES.into_iter().map(|candidate| (candidate, 1.0));
        let group = ShadowGroup::new(candidates.chain(SCALES.map(|scale| (Eviction::S3_FIFO, scale))), stats);
        Self { group, current: 0, challenger: 0, rounds_ahead: 0, round_reads: 0 }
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

    /// Returns the results of the candidates, and then estimates for the current policy at each other size.
    pub(super) fn standings(&self, stats: Stats) -> Standings {
        let mut standings = self.group.standings(self.current, stats);
        let stand_in = standings.entrants.iter().find(|standing| standing.eviction == Eviction::S3_FIFO);
        let stand_in_misses = stand_in.map_or(0.0, |standing| standing.misses);
        let ratio = if stand_in_misses > 0.0 { standings.misses / stand_in_misses } else { 1.0 };
        for sized in &mut standings.entrants[Eviction::CANDIDATES.len()..] {
            sized.eviction = self.choice();
            sized.misses = (sized.misses * ratio).min(standings.reads);
        }
        standings
    }

    fn choose_policy(&mut self, stats: Stats) {
        let standings = self.group.standings(self.current, stats);
        let misses = self.group.sampled_misses_of(self.current);
        let candidates = standings.entrants[..Eviction::CANDIDATES.len()].iter().enumerate();
        // A policy can look better through the luck of which keys are sampled, however many reads there are. The first
        // candidate is the best on the whole, so only a move to another one has to allow for that error.
        let min_gain = |index: usize| MIN_GAIN + if index == 0 { 0.0 } else { self.group.sampling_error() };
        let better = candidates.filter(|&(index, standing)| {
            z_score(standing.wins, standing.losses) >= MIN_Z_SCORE
                && standing.wins - standing.losses >= min_gain(index) * misses
        });
        let best = better.max_by(|(_, a), (_, b)| (a.wins - a.losses).total_cmp(&(b.wins - b.losses)));
        let Some((best, _)) = best else {
            self.rounds_ahead = 0;
            return;
        };
        self.rounds_ahead = if best == self.challenger { self.rounds_ahead + 1 } else { 1 };
        self.challenger = best;
        if self.rounds_ahead >= ROUNDS_TO_WIN {
            self.current = best;
            self.rounds_ahead = 0;
        }
    }
}
