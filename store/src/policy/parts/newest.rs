//! Protects the newest entries of a pool, which are not evicted while there are others.
//!
//! A policy may well judge a new key the worst of all, but whoever has just written one expects to read it back.

use std::collections::VecDeque;

use crate::policy::{Capacity, Id};

/// The queue holds at most one in this many of the entries, and one in `BYTES_SHARE` of the bytes. It always holds the
/// newest entry.
const ENTRIES_SHARE: usize = 128;
const BYTES_SHARE: usize = 8;
/// Entries are numbered modulo this.
pub(super) const NUMBERS: usize = 1 << 28;

#[derive(Default)]
pub(super) struct NewestEntries {
    /// The entries, oldest first, with a gap for each one that has been removed.
    ids: VecDeque<Option<Id>>,
    first_number: usize,
    pub(super) bytes: usize,
}

impl NewestEntries {
    pub(super) fn heap_bytes(&self) -> usize {
        self.ids.capacity() * size_of::<Option<Id>>()
    }

    /// Adds an entry, and returns the number by which [`at`](Self::at) finds it.
    #[inline]
    pub(super) fn push(&mut self, id: Id, bytes: usize) -> usize {
        self.ids.push_back(Some(id));
        self.bytes += bytes;
        (self.first_number + self.ids.len() - 1) % NUMBERS
    }

    #[inline]
    pub(super) fn at(&mut self, number: usize) -> &mut Option<Id> {
        &mut self.ids[(number + NUMBERS - self.first_number) % NUMBERS]
    }

    #[inline]
    pub(super) fn overflows(&self, capacity: Capacity) -> bool {
        let is_over = self.ids.len() > capacity.entries / ENTRIES_SHARE || self.bytes > capacity.bytes / BYTES_SHARE;
        is_over && self.ids.len() > 1
    }

    /// Returns the entry after the oldest, so that it can be prefetched before its turn.
    #[inline]
    pub(super) fn upcoming(&self) -> Option<Id> {
        *self.ids.get(1)?
    }

    /// Takes out the oldest entry, or gap, if there is one. The caller subtracts the entry's bytes.
    #[inline]
    pub(super) fn pop(&mut self) -> Option<Option<Id>> {
        let oldest = self.ids.pop_front()?;
        self.first_number = (self.first_number + 1) % NUMBERS;
        Some(oldest)
    }
}
