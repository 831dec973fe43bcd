//! Rust's ranges, as the two words that a command takes for one.

use std::ops::{Bound, RangeBounds};

use crate::args::Args;

impl Args {
    /// Adds the first and the last index. A negative one counts from the end.
    pub(crate) fn indexes(self, range: impl RangeBounds<i64>) -> Self {
        let (first, last) = inclusive(range);
        self.number(first).number(last)
    }

    /// Adds the same indexes, counted from the other end.
    pub(crate) fn mirrored_indexes(self, range: impl RangeBounds<i64>) -> Self {
        let (first, last) = inclusive(range);
        self.number(!last).number(!first)
    }

    pub(crate) fn scores(self, range: impl RangeBounds<f64>) -> Self {
        let spelled = |bound: Bound<&f64>, unbounded: &str| match bound {
            Bound::Included(score) => format!("{score:?}"),
            Bound::Excluded(score) => format!("({score:?}"),
            Bound::Unbounded => unbounded.into(),
        };
        self.data(spelled(range.start_bound(), "-inf")).data(spelled(range.end_bound(), "+inf"))
    }

    pub(crate) fn members<M: AsRef<[u8]>>(self, range: impl RangeBounds<M>) -> Self {
        let spelled = |bound: Bound<&M>, unbounded: &[u8]| match bound {
            Bound::Included(member) => [b"[", member.as_ref()].concat(),
            Bound::Excluded(member) => [b"(", member.as_ref()].concat(),
            Bound::Unbounded => unbounded.into(),
        };
        self.data(spelled(range.start_bound(), b"-")).data(spelled(range.end_bound(), b"+"))
    }
}

fn inclusive(range: impl RangeBounds<i64>) -> (i64, i64) {
    match (range.start_bound(), range.end_bound()) {
        // One step from these would wrap to the other end.
        (Bound::Excluded(-1), _) | (_, Bound::Excluded(0)) => (1, 0),
        (start, end) => (step_inside(start, 1).unwrap_or(0), step_inside(end, -1).unwrap_or(-1)),
    }
}

fn step_inside(bound: Bound<&i64>, step: i64) -> Option<i64> {
    match bound {
        Bound::Included(&index) => Some(index),
        Bound::Excluded(index) => Some(index.saturating_add(step)),
        Bound::Unbounded => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_excluded_end_never_wraps_around() {
        assert_eq!(
            [inclusive(..), inclusive(2..5), inclusive(-3..), inclusive(..-1)],
            [(0, -1), (2, 4), (-3, -1), (0, -2)]
        );
        assert_eq!([inclusive(..0), inclusive((Bound::Excluded(-1), Bound::Unbounded))], [(1, 0); 2]);
        assert_eq!(inclusive(..i64::MIN), (0, i64::MIN));
    }

    #[test]
    fn scores_and_members_keep_their_kind_of_bound() {
        assert_eq!(Args::default().scores(1.5..1e300).scores(..).words, ["1.5", "(1e300", "-inf", "+inf"]);
        assert_eq!(Args::default().members("a".."c").members(..="c").words, ["[a", "(c", "-", "[c"]);
    }
}
