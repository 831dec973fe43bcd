//! Hashes, lists, sets and sorted sets.

pub(super) mod algebra;
pub(super) mod element_expiry;
pub(super) mod elements;
pub(super) mod expiring_writes;
pub(super) mod hashes;
pub(super) mod lists;
pub(super) mod pops;
pub(super) mod sets;
pub(super) mod sort;
pub(super) mod sorted_ranges;
pub(super) mod sorted_sets;
