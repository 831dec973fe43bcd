//! Measures time for policies in uses rather than seconds. A *turnover* is as many uses as the cache has entries.
//!
//! So a policy behaves the same in a cache of any size, under traffic of any speed, and in a simulation.

use crate::policy::Capacity;

/// The ticks in a turnover.
pub(crate) const TURNOVER: u32 = 128;
/// A time wraps at this many bits, after 32,768 turnovers.
pub(crate) const TIME_BITS: u32 = 22;
const TIME_MASK: u32 = (1 << TIME_BITS) - 1;

#[derive(Default)]
pub(crate) struct TurnoverClock {
    now: u32,
    /// The progress towards the next tick, which is complete when this reaches the number of entries.
    fraction: usize,
}

impl TurnoverClock {
    #[inline]
    pub(crate) fn now(&self) -> u32 {
        self.now
    }

    /// Returns the ticks since the time in the low bits of `marks`.
    #[inline]
    pub(crate) fn age(&self, marks: u32) -> u32 {
        self.now.wrapping_sub(marks) & TIME_MASK
    }

    /// Counts a use of an entry of this age, or of a new one. Quick repeats do not advance the clock, because one hot
    /// key would then make all the others look very old.
    #[inline]
    pub(crate) fn count_use(&mut self, age: Option<u32>, capacity: Capacity) {
        if age.is_none_or(|age| age >= TURNOVER / 4) {
            self.fraction += TURNOVER as usize;
            if self.fraction >= capacity.entries {
                self.now = (self.now + (self.fraction / capacity.entries).min(TURNOVER as usize) as u32) & TIME_MASK;
                self.fraction %= capacity.entries;
            }
        }
    }
}
