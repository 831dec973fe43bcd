//! Inserts items into lists. An item's `order` is a *label*: a number that is chosen to lie between its neighbours'.

use super::Editor;
use crate::collection::MIDDLE_ORDER;
use crate::{Cause, ChangeSink, Element, ElementId, OutOfMemory};

/// The step between the labels of items that are pushed onto a list.
const LABEL_GAP: u64 = 1 << 16;

impl<S: ChangeSink> Editor<'_, S> {
    /// Inserts an item at this rank, or at the end if the list is shorter. Returns the list's new length.
    #[inline]
    pub fn insert_item(&mut self, rank: usize, value: &[u8], deadline_ms: Option<u64>) -> Result<usize, OutOfMemory> {
        let list = self.view();
        let len = list.len();
        let rank = rank.min(len);
        let label = |rank: Option<usize>| list.at(rank?).map(|item| item.order);
        let free_label = match (label(rank.checked_sub(1)), label(Some(rank))) {
            (None, None) => Some(MIDDLE_ORDER),
            (None, Some(next)) => next.checked_sub(LABEL_GAP),
            (Some(previous), None) => previous.checked_add(LABEL_GAP),
            (Some(previous), Some(next)) => Some(previous.midpoint(next)).filter(|&label| label != previous),
        };
        let order = free_label.map_or_else(|| self.spread_labels(rank), Ok)?;
        self.put(&Element { name: &[], value, order, deadline_ms })?;
        Ok(len + 1)
    }

    /// Relabels the fewest items around a rank that leaves them far enough apart, and returns a label for that rank.
    /// A wider window has to be sparser, which keeps the cost of an insertion logarithmic on average.
    #[cold]
    fn spread_labels(&mut self, rank: usize) -> Result<u64, OutOfMemory> {
        let list = self.view();
        let fitting = (0..).find_map(|doublings: u32| {
            let window = rank.saturating_sub(1 << doublings)..list.len().min(rank + (1 << doublings));
            let places = window.len() as u64 + 2;
            let label = |rank: usize| list.at(rank).map(|item| item.order);
            let (low, high) = match (window.start.checked_sub(1).and_then(label), label(window.end)) {
                (None, None) => (MIDDLE_ORDER - places * LABEL_GAP / 2, MIDDLE_ORDER + places * LABEL_GAP / 2),
                (None, Some(high)) => (high.saturating_sub(places * LABEL_GAP), high),
                (Some(low), None) => (low, low.saturating_add(places * LABEL_GAP)),
                (Some(low), Some(high)) => (low, high),
            };
            let gap = (high - low) / places;
            (gap >= 16 << (doublings / 2).min(11)).then_some((window, low, gap))
        });
        let (window, low, gap) = fitting.expect("the whole list always has room");
        let new_label =
            |old_rank: usize| low + gap * (old_rank - window.start + 1 + usize::from(old_rank >= rank)) as u64;

        // No item passes another at any step: those that move down go first to last, and the rest last to first.
        let labels: Vec<(u64, u64)> = list
            .range(window.clone(), false)
            .zip(window.clone())
            .map(|(item, rank)| (item.order, new_label(rank)))
            .collect();
        let (down, up) = (labels.iter().filter(|(old, new)| new < old), labels.iter().filter(|(old, new)| new > old));
        for &(old, order) in down.chain(up.rev()) {
            let id = ElementId { name: &[], order: old };
            let item = self.view().get(id).ok_or(OutOfMemory)?;
            let (value, deadline_ms) = (item.value.to_vec(), item.deadline_ms);
            self.put(&Element { name: &[], value: &value, order, deadline_ms })?;
            self.remove_for(id, Cause::Replaced);
        }
        Ok(new_label(rank) - gap)
    }
}
