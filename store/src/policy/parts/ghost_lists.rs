//! Keeps lists of ghosts whose order and length are exact, for policies that depend on both.

use std::collections::VecDeque;

use super::Ghosts;

/// The lists share a table. One list can age much more slowly than the other, so the table has room to spare.
const ROOM_PER_GHOST: usize = 3;
/// A list's `present` flags span at most this many times the planned ghosts, counting those whose keys have returned.
const MAX_SPAN_PER_GHOST: usize = 8;

#[derive(Default)]
pub(crate) struct GhostLists {
    /// Each note is a ghost's number in its list, times two, plus the list.
    table: Ghosts<u32>,
    lists: [List; 2],
}

#[derive(Default)]
struct List {
    /// Whether each ghost is still there, newest first.
    present: VecDeque<bool>,
    /// The number of the newest ghost. Numbers rise by one with each ghost, and wrap.
    newest: u32,
    len: usize,
}

impl GhostLists {
    pub(crate) fn heap_bytes(&self) -> usize {
        self.table.heap_bytes() + self.lists.iter().map(|list| list.present.capacity()).sum::<usize>()
    }

    pub(crate) fn len(&self, list: usize) -> usize {
        self.lists[list].len
    }

    /// Adds a ghost to a list. `planned` is about how many ghosts the lists will have together.
    pub(crate) fn add(&mut self, hash: u64, list: usize, planned: usize) {
        self.table.set_capacity(ROOM_PER_GHOST * planned);
        let to = &mut self.lists[list];
        to.newest = to.newest.wrapping_add(1);
        to.len += 1;
        to.present.push_front(true);
        self.table.add(hash, to.newest << 1 | list as u32);
        to.shorten_while(|list| list.present.len() > MAX_SPAN_PER_GHOST * planned);
    }

    /// Forgets a key, and returns the list that had it.
    pub(crate) fn take(&mut self, hash: u64) -> Option<usize> {
        let note = self.table.take(hash)?;
        let list = &mut self.lists[note as usize % 2];
        let place = (list.newest << 1).wrapping_sub(note & !1) / 2;
        *list.present.get_mut(place as usize).filter(|present| **present)? = false;
        list.len -= 1;
        Some(note as usize % 2)
    }

    /// Forgets a list's oldest ghosts, until it has no more than `len`.
    pub(crate) fn shorten(&mut self, list: usize, len: usize) {
        self.lists[list].shorten_while(|list| list.len > len);
    }
}

impl List {
    fn shorten_while(&mut self, is_too_long: impl Fn(&Self) -> bool) {
        while is_too_long(self) {
            self.len -= usize::from(self.present.pop_back() == Some(true));
        }
    }
}
