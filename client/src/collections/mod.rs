//! A handle for each type of value that has parts.

mod expiry;
mod hash;
mod list;
mod set;
mod sketches;
mod sorted_set;

pub use hash::Hash;
pub use list::{End, List};
pub use set::Set;
pub use sketches::{BloomFilter, CountMin, HyperLogLog};
pub use sorted_set::{ScoreIf, SortedSet};
