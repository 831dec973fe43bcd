//! Tells whether one entry was used after another, from a few bits in each.
//!
//! LIRS and CLOCK-Pro ask only whether a key's last use was after that of their oldest hot entry. Their papers keep
//! every key in one list for that. Here time is cut into *epochs* instead, and a use leaves the *stamp* of its epoch.

use crate::policy::Capacity;

/// A stamp is this many of the low bits of its epoch.
const STAMP_BITS: u32 = 6;
const STAMP_MASK: u32 = (1 << STAMP_BITS) - 1;
const EPOCHS_PER_TURNOVER: usize = 8;

#[derive(Default)]
pub(crate) struct Epochs {
    now: u32,
    uses: usize,
}

impl Epochs {
    pub(crate) fn stamp(&self) -> u8 {
        (self.now & STAMP_MASK) as u8
    }

    /// Returns the latest epoch that has this stamp.
    pub(crate) fn of(&self, stamp: u8) -> u32 {
        self.now.wrapping_sub(self.now.wrapping_sub(stamp.into()) & STAMP_MASK)
    }

    /// Whether an epoch is later than the one with the stamp `oldest`. It is if there is no such stamp.
    pub(crate) fn is_after(&self, epoch: u32, oldest: Option<u8>) -> bool {
        oldest.is_none_or(|stamp| self.now.wrapping_sub(epoch) < self.now.wrapping_sub(self.of(stamp)))
    }

    /// Counts a use. Time stands still if advancing it would make the stamp of the oldest hot entry ambiguous.
    pub(crate) fn count_use(&mut self, oldest: Option<u8>, capacity: Capacity) {
        self.uses += 1;
        let would_wrap = oldest.is_some_and(|stamp| self.now.wrapping_sub(self.of(stamp)) == STAMP_MASK);
        if self.uses * EPOCHS_PER_TURNOVER >= capacity.entries && !would_wrap {
            self.now = self.now.wrapping_add(1);
            self.uses = 0;
        }
    }
}
