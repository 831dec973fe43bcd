//! Keeps a count of uses that decays, packed with the time of the last use into an entry's marks.
//!
//! ```text
//! marks = 64 × log2(count):10  time:22
//! ```

use super::{TIME_BITS, TURNOVER, TurnoverClock};
use crate::policy::Capacity;

const HALF_LIFE: u32 = 2 * TURNOVER;
const STEPS_PER_DOUBLING: f32 = 64.0;

#[derive(Default)]
pub(crate) struct DecayedCounts {
    pub(crate) time: TurnoverClock,
}

impl DecayedCounts {
    /// Counts a use of an entry or an element that had these marks, or is new, and returns its new marks.
    #[inline]
    pub(crate) fn count_use(&mut self, marks: Option<u32>, capacity: Capacity) -> u32 {
        self.time.count_use(marks.map(|marks| self.time.age(marks)), capacity);
        let count = marks.map_or(0.0, |marks| self.log_count(marks).exp2()) + 1.0;
        // Rounding stops the count near 185, well inside its bits.
        ((count.log2() * STEPS_PER_DOUBLING + 0.5) as u32) << TIME_BITS | self.time.now()
    }

    /// Returns the logarithm of the count, decayed up to now.
    #[inline]
    pub(crate) fn log_count(&self, marks: u32) -> f32 {
        (marks >> TIME_BITS) as f32 / STEPS_PER_DOUBLING - self.time.age(marks) as f32 / HALF_LIFE as f32
    }
}
