//! A run-length encoding of one value for each slot.

use std::ops::Range;

use serde::{Deserialize, Serialize};

/// Consecutive slots.
pub type Slots = Range<u16>;

/// A value for each slot, stored once for each run of equal neighbours.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Runs<T>(
    /// Where each run ends, and its value.
    Vec<(u16, T)>,
);

impl<T> Default for Runs<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T: Clone + PartialEq> Runs<T> {
    pub fn slot_count(&self) -> u16 {
        self.0.last().map_or(0, |&(end, _)| end)
    }

    /// Appends this value for the slots from the present end up to `end`.
    pub(crate) fn extend_to(&mut self, end: u16, value: T) {
        if end > self.slot_count() {
            match self.0.last_mut() {
                Some((last_end, last)) if *last == value => *last_end = end,
                _ => self.0.push((end, value)),
            }
        }
    }

    pub fn get(&self, slot: u16) -> &T {
        &self.0[self.0.partition_point(|&(end, _)| end <= slot)].1
    }

    pub fn iter(&self) -> impl Iterator<Item = (Slots, &T)> {
        self.within(0..self.slot_count())
    }

    /// Returns the runs, cut to these slots.
    pub fn within(&self, slots: Slots) -> impl Iterator<Item = (Slots, &T)> {
        let first = self.0.partition_point(|&(end, _)| end <= slots.start);
        self.0[first..].iter().scan(slots.start, move |start, (end, value)| {
            let run = std::mem::replace(start, *end)..slots.end.min(*end);
            (!run.is_empty()).then_some((run, value))
        })
    }

    /// Returns the runs over which both `self` and `other` are constant.
    pub fn zip<'a, U: Clone + PartialEq>(&'a self, other: &'a Runs<U>) -> impl Iterator<Item = (Slots, &'a T, &'a U)> {
        self.iter().flat_map(|(slots, ours)| other.within(slots).map(move |(slots, theirs)| (slots, ours, theirs)))
    }

    /// Returns a copy with other values for some slots. The changes must be in order, and must not overlap.
    pub(crate) fn patched(&self, changes: impl IntoIterator<Item = (Slots, T)>) -> Self {
        let mut patched = Self::default();
        let keep_until = |patched: &mut Self, end: u16| {
            for (slots, value) in self.within(patched.slot_count()..end) {
                patched.extend_to(slots.end, value.clone());
            }
        };
        for (slots, value) in changes {
            keep_until(&mut patched, slots.start);
            patched.extend_to(slots.end, value);
        }
        keep_until(&mut patched, self.slot_count());
        patched
    }
}

/// Collects runs that are in order and leave no gap.
impl<T: Clone + PartialEq> FromIterator<(Slots, T)> for Runs<T> {
    fn from_iter<I: IntoIterator<Item = (Slots, T)>>(runs: I) -> Self {
        Self::default().patched(runs)
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    #[test]
    fn patched_runs_match_a_plain_array_and_stay_merged() {
        let mut rng = StdRng::seed_from_u64(1);
        let mut plain = [0u8; 40];
        let mut runs: Runs<u8> = [(0..40, 0)].into_iter().collect();
        for _ in 0..2000 {
            let mut cuts: [u16; 4] = std::array::from_fn(|_| rng.random_range(0..=40));
            cuts.sort_unstable();
            let changes = [(cuts[0]..cuts[1], rng.random_range(0..3)), (cuts[2]..cuts[3], rng.random_range(0..3))];
            changes.iter().for_each(|(slots, value)| plain[slots.start.into()..slots.end.into()].fill(*value));
            runs = runs.patched(changes);
            assert!((0..40).all(|slot| *runs.get(slot) == plain[usize::from(slot)]));
            assert_eq!(runs.iter().count(), plain.chunk_by(|a, b| a == b).count());
            assert_eq!(
                runs.within(cuts[0]..cuts[3]).map(|(slots, _)| slots.len()).sum::<usize>(),
                (cuts[0]..cuts[3]).len()
            );
        }
    }
}
