//! Estimates in a fixed space.

pub(super) mod bloom;
pub(super) mod count_min;
pub(super) mod hyperloglog;
