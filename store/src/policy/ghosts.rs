//! Remembers recently evicted keys, at two bytes each.
//!
//! Each bucket is a short queue of fingerprints, so together they act much like one long queue. About one lookup in
//! 4,000 finds a key that was never added.

const WAYS: usize = 16;
const EMPTY: u16 = 0;

#[derive(Default)]
pub(super) struct Ghosts {
    /// Newest first.
    buckets: Vec<[u16; WAYS]>,
}

impl Ghosts {
    pub(super) fn heap_bytes(&self) -> usize {
        size_of_val(&*self.buckets)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.buckets.is_empty()
    }

    /// Aims to remember about this many keys. Resizing forgets everything, so small differences are ignored.
    pub(super) fn set_capacity(&mut self, keys: usize) {
        let (wanted, present) = (keys.div_ceil(WAYS), self.buckets.len());
        if wanted == 0 || wanted.abs_diff(present) > present.div_ceil(3) || present == 0 {
            self.buckets = vec![[EMPTY; WAYS]; wanted];
        }
    }

    pub(super) fn add(&mut self, hash: u64) {
        if let Some((bucket, fingerprint)) = self.locate(hash) {
            bucket.copy_within(..WAYS - 1, 1);
            bucket[0] = fingerprint;
        }
    }

    /// Forgets a key, and returns whether it was remembered.
    pub(super) fn take(&mut self, hash: u64) -> bool {
        let Some((bucket, fingerprint)) = self.locate(hash) else { return false };
        let Some(way) = bucket.iter().position(|&found| found == fingerprint) else { return false };
        bucket.copy_within(way + 1.., way);
        bucket[WAYS - 1] = EMPTY;
        true
    }

    fn locate(&mut self, hash: u64) -> Option<(&mut [u16; WAYS], u16)> {
        let index = ((hash >> 32) * self.buckets.len() as u64) >> 32;
        Some((self.buckets.get_mut(index as usize)?, (hash as u16).max(1)))
    }
}
