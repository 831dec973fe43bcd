//! Strings, and what else is kept in one: counters and bitmaps.

pub(super) mod bitfield;
pub(super) mod bits;
pub(super) mod counters;
pub(super) mod lcs;
pub(super) mod patches;
pub(super) mod ranges;
pub(super) mod values;
