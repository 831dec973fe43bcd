//! The newest entries of a pool, which are not evicted while there are others.
//!
//! A policy may well judge a new key the worst of all, but whoever has just written one expects to read it back.

use std::collections::VecDeque;

use crate::policy::{Capacity, Id};

/// It holds one in this many of the entries, and at most one in this many of the bytes, but always the newest entry.
const ENTRIES_SHARE: usize = 128;
const BYTES_SHARE: usize = 8;
/// Entries are numbered modulo this.
pub(super) const NUMBERS: usize = 1 << 28;

#[derive(Default)]
pub(super) struct NewestEntries {
    /// Oldest first, with a gap for each that has gone.
    ids: VecDeque<Option<Id>>,
    first_number: usize,
    pub(super) bytes: usize,
}

impl NewestEntries {
    pub(super) fn heap_bytes(&self) -> usize {
        self.ids.capacity() * size_of::<Option<Id>>()
    }

    /// Returns the entry's number.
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

    /// An entry that will be the oldest soon.
    #[inline]
    pub(super) fn upcoming(&self) -> Option<Id> {
        *self.ids.get(1)?
    }

    /// Takes out the oldest entry or gap. The caller takes off its bytes.
    #[inline]
    pub(super) fn pop(&mut self) -> Option<Option<Id>> {
        self.ids.pop_front().inspect(|_| self.first_number = (self.first_number + 1) % NUMBERS)
    }
}
