//! The id of a stream's entry.

use std::fmt;
use std::ops::RangeInclusive;

/// An id is a time in Unix milliseconds, and a sequence number that tells apart the entries of one millisecond.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct StreamId {
    pub ms: u64,
    pub sequence: u64,
}

impl StreamId {
    pub const ZERO: Self = Self { ms: 0, sequence: 0 };
    pub const MAX: Self = Self { ms: u64::MAX, sequence: u64::MAX };
    pub const ALL: RangeInclusive<Self> = Self::ZERO..=Self::MAX;

    pub fn next(self) -> Option<Self> {
        self.number().checked_add(1).map(Self::from_number)
    }

    pub fn previous(self) -> Option<Self> {
        self.number().checked_sub(1).map(Self::from_number)
    }

    /// Returns all the ids that are higher than this one.
    pub fn above(self) -> RangeInclusive<Self> {
        self.next().map_or(Self::MAX..=Self::ZERO, |next| next..=Self::MAX)
    }

    /// Returns the id of an entry that is added after this one, at this time. If the clock is behind, as another
    /// node's may be after a failover, the id keeps its millisecond and goes on counting.
    pub fn next_at(self, now_ms: u64) -> Option<Self> {
        if now_ms > self.ms { Some(Self { ms: now_ms, sequence: 0 }) } else { self.next() }
    }

    fn number(self) -> u128 {
        u128::from(self.ms) << 64 | u128::from(self.sequence)
    }

    fn from_number(number: u128) -> Self {
        Self { ms: (number >> 64) as u64, sequence: number as u64 }
    }
}

impl fmt::Display for StreamId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}-{}", self.ms, self.sequence)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_new_id_is_higher_whatever_the_clock_says() {
        let id = |ms, sequence| StreamId { ms, sequence };
        assert_eq!(id(50, 7).next_at(60), Some(id(60, 0)));
        assert_eq!(id(50, 7).next_at(50), Some(id(50, 8)));
        assert_eq!(id(50, 7).next_at(10), Some(id(50, 8)));
        assert_eq!(id(50, u64::MAX).next_at(10), Some(id(51, 0)));
        assert_eq!(StreamId::MAX.next_at(10), None);
    }
}
