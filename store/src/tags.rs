//! The index from keys to their tags, and from tags to their keys. Only tagged keys cost anything.
//!
//! Both tags and keys are known here by their hashes alone. If two tags shared a hash, invalidating either would delete
//! the keys of both, which a cache may always do.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;

use xxhash_rust::xxh3::xxh3_64;

use crate::Key;

/// A tag's hash. It has no seed, so it means the same in every cluster.
pub type Tag = [u8; 8];

/// Returns the tag that has this name.
pub fn tag_named(name: &[u8]) -> Tag {
    xxh3_64(name).to_le_bytes()
}

/// A slot, a database, and the hashes of a key and a tag. The hash that the set is searched by comes first.
type Pair = (u16, u8, u64, u64);

/// The memory of one tag on one key: two pairs, in trees that are about two thirds full.
pub const TAG_BYTES: usize = 3 * size_of::<Pair>() + 8;

#[derive(Default)]
pub(crate) struct Tags {
    by_key: BTreeSet<Pair>,
    by_tag: BTreeSet<Pair>,
}

impl Tags {
    #[inline]
    pub(crate) fn heap_bytes(&self) -> usize {
        self.by_key.len() * TAG_BYTES
    }

    pub(crate) fn of(&self, key: &Key<'_>) -> Vec<Tag> {
        self.by_key.range(starting(key.slot, key.db, key.hash)).map(|&(.., tag)| tag.to_le_bytes()).collect()
    }

    /// Returns the hashes of the keys that have the tag.
    pub(crate) fn keys(&self, slot: u16, db: u8, tag: Tag) -> Vec<u64> {
        self.by_tag.range(starting(slot, db, u64::from_le_bytes(tag))).map(|&(.., hash)| hash).collect()
    }

    /// Replaces the key's tags.
    #[inline]
    pub(crate) fn set(&mut self, &Key { slot, db, hash, .. }: &Key<'_>, tags: &[Tag]) {
        if !self.by_key.is_empty() {
            self.remove(starting(slot, db, hash));
        }
        for tag in tags.iter().copied().map(u64::from_le_bytes) {
            self.by_key.insert((slot, db, hash, tag));
            self.by_tag.insert((slot, db, tag, hash));
        }
    }

    pub(crate) fn clear(&mut self, slot: u16, db: u8) {
        self.remove((slot, db, 0, 0)..=(slot, db, u64::MAX, u64::MAX));
    }

    fn remove(&mut self, keys: RangeInclusive<Pair>) {
        for (slot, db, hash, tag) in self.by_key.extract_if(keys, |_| true) {
            self.by_tag.remove(&(slot, db, tag, hash));
        }
    }
}

/// Returns the range of all the pairs whose first hash is this one.
fn starting(slot: u16, db: u8, hash: u64) -> RangeInclusive<Pair> {
    (slot, db, hash, 0)..=(slot, db, hash, u64::MAX)
}
