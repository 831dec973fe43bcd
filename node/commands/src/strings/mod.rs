//! Commands on strings, and on the counters and bitmaps that are stored as strings.

pub(super) mod bitfield;
pub(super) mod bits;
pub(super) mod counters;
pub(super) mod lcs;
pub(super) mod patches;
pub(super) mod ranges;
pub(super) mod values;
