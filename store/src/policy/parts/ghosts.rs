//! Remembers recent keys, usually evicted ones, as *ghosts*: a fingerprint of two bytes, and a *note* of any type.
//!
//! Each bucket is a short queue of fingerprints, so together they act much like one long queue. About one lookup in
//! 4,000 finds a key that was never added.

use prefetch_index::prefetch_index;

const WAYS: usize = 16;
const EMPTY: u16 = 0;

/// A table of ghosts. Each bucket has its newest first. Both vectors start as zeros, which the system provides for
/// free.
#[derive(Default)]
pub(crate) struct Ghosts<T> {
    fingerprints: Vec<[u16; WAYS]>,
    notes: Vec<[T; WAYS]>,
}

impl<T: Copy + Default> Ghosts<T> {
    pub(crate) const BYTES_EACH: usize = size_of::<u16>() + size_of::<T>();

    pub(crate) fn capacity(&self) -> usize {
        self.fingerprints.len() * WAYS
    }

    pub(crate) fn heap_bytes(&self) -> usize {
        self.capacity() * Self::BYTES_EACH
    }

    /// Aims to remember about this many keys. Resizing forgets everything, so small differences are ignored.
    #[inline]
    pub(crate) fn set_capacity(&mut self, keys: usize) {
        let wanted = ((keys + WAYS / 2) / WAYS).max(1);
        let present = self.fingerprints.len();
        if wanted.abs_diff(present) > present.div_ceil(3) {
            *self = Self { fingerprints: vec![[EMPTY; WAYS]; wanted], notes: vec![[T::default(); WAYS]; wanted] };
        }
    }

    #[inline]
    pub(crate) fn prefetch(&self, hash: u64) {
        let index = self.bucket_of(hash);
        prefetch_index(&*self.fingerprints, index);
        if size_of::<T>() > 0 {
            // The second prefetch covers the end of a bucket that spans two cache lines.
            (0..2).for_each(|next| prefetch_index(&*self.notes, index + next));
        }
    }

    /// Remembers a key. If its bucket is full, returns the note of the oldest key there, which is forgotten.
    #[inline]
    pub(crate) fn add(&mut self, hash: u64, note: T) -> Option<T> {
        let (fingerprints, notes, fingerprint) = self.locate(hash)?;
        let oldest = (fingerprints[WAYS - 1] != EMPTY).then_some(notes[WAYS - 1]);
        fingerprints.copy_within(..WAYS - 1, 1);
        notes.copy_within(..WAYS - 1, 1);
        fingerprints[0] = fingerprint;
        notes[0] = note;
        oldest
    }

    pub(crate) fn get(&mut self, hash: u64) -> Option<T> {
        let (fingerprints, notes, fingerprint) = self.locate(hash)?;
        fingerprints.iter().position(|&found| found == fingerprint).map(|way| notes[way])
    }

    /// Forgets a key, and returns its note.
    #[inline]
    pub(crate) fn take(&mut self, hash: u64) -> Option<T> {
        let (fingerprints, notes, fingerprint) = self.locate(hash)?;
        let way = fingerprints.iter().position(|&found| found == fingerprint)?;
        let note = notes[way];
        fingerprints.copy_within(way + 1.., way);
        notes.copy_within(way + 1.., way);
        fingerprints[WAYS - 1] = EMPTY;
        Some(note)
    }

    /// Returns the notes of a fair sample of up to about this many keys, and how many keys each stands for.
    pub(crate) fn sample(&self, keys: usize) -> (impl Iterator<Item = T>, f32) {
        let buckets = self.fingerprints.len().min(keys.div_ceil(WAYS));
        let pairs = self.fingerprints[..buckets].as_flattened().iter().zip(self.notes.as_flattened());
        let notes = pairs.filter(|&(&fingerprint, _)| fingerprint != EMPTY).map(|(_, &note)| note);
        (notes, self.fingerprints.len() as f32 / buckets.max(1) as f32)
    }

    #[inline]
    fn locate(&mut self, hash: u64) -> Option<(&mut [u16; WAYS], &mut [T; WAYS], u16)> {
        let index = self.bucket_of(hash);
        Some((self.fingerprints.get_mut(index)?, self.notes.get_mut(index)?, (hash as u16).max(1)))
    }

    #[inline]
    fn bucket_of(&self, hash: u64) -> usize {
        (((hash >> 32) * self.fingerprints.len() as u64) >> 32) as usize
    }
}
