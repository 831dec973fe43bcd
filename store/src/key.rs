//! A key's address in the store, and the hash by which tables find it.

use xxhash_rust::xxh3::xxh3_64_with_seed;

/// A key, with everything needed to find it.
#[derive(Clone, Copy, Debug)]
pub struct Key<'a> {
    pub bytes: &'a [u8],
    pub slot: u16,
    pub db: u8,
    /// The hash of `bytes`, which must come from the shard's [`KeyHasher`].
    pub hash: u64,
}

/// Hashes keys for the tables.
///
/// The seed keeps clients from choosing keys that collide. All nodes of a cluster share it, so that a scan position
/// means the same on every copy of a slot.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct KeyHasher {
    pub seed: u64,
}

impl KeyHasher {
    #[inline]
    pub fn hash(self, bytes: &[u8]) -> u64 {
        xxh3_64_with_seed(bytes, self.seed)
    }

    #[inline]
    pub fn key(self, slot: u16, db: u8, bytes: &[u8]) -> Key<'_> {
        Key { bytes, slot, db, hash: self.hash(bytes) }
    }
}
