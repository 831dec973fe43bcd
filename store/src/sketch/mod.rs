//! Algorithms on values that are plain bytes: bitmaps, common subsequences and probabilistic summaries.
//!
//! None of them changes a value. An update goes to a [`Draft`], which yields the few bytes to store and replicate.
//! Any bytes may be passed as a value: those that are not well formed get an error.

pub mod bitfield;
pub mod bits;
pub mod bloom;
pub mod count_min;
mod digest;
mod draft;
pub mod hyperloglog;
pub mod lcs;

pub use draft::{Draft, Patch};

/// No Bloom filter or Count-Min sketch is made larger than this.
pub const MAX_SKETCH_BYTES: usize = 64 << 20;
