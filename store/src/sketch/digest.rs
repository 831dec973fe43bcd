//! Hashes an item to its columns in a Bloom filter or a Count-Min sketch.

use xxhash_rust::xxh3::{xxh3_64_with_seed, xxh3_128_with_seed};

/// This seed is part of the stored formats of Bloom filters and Count-Min sketches.
const SEED: u64 = u64::from_be_bytes(*b"sketches");

/// An item's hash, which picks one column in each row of a table.
#[derive(Clone, Copy)]
pub(super) struct Digest([u8; 16]);

impl Digest {
    pub(super) fn of(item: &[u8]) -> Self {
        Self(xxh3_128_with_seed(item, SEED).to_le_bytes())
    }

    /// Each row hashes the digest again. Stepping from one hash by another would be cheaper, but then two items share
    /// all their columns with a chance of 1/width², which is far above the error rate of a small, strict filter.
    #[inline]
    pub(super) fn column(self, row: usize, width: usize) -> usize {
        ((u128::from(xxh3_64_with_seed(&self.0, row as u64)) * width as u128) >> 64) as usize
    }
}
