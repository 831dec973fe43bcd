//! The hash tables that map a key to its entry's handle. Each slot of each database has one.

mod index;
mod part;

use smallvec::SmallVec;

pub(crate) use self::index::Index;
use self::part::{Part, position};
use crate::memory::{Entries, Handle};
use crate::policy::Residents;

/// Gives the hash of a stored entry. Tables keep only eight bits of it, and ask again when they resize.
pub(crate) trait HashOf {
    fn hash_of(&self, handle: Handle) -> u64;

    /// Starts loading what `hash_of` will read for this entry.
    fn prefetch_hash(&self, handle: Handle);
}

impl HashOf for Entries {
    #[inline]
    fn hash_of(&self, handle: Handle) -> u64 {
        self.hash(handle.0)
    }

    #[inline]
    fn prefetch_hash(&self, handle: Handle) {
        Residents::prefetch(self, handle.0);
    }
}

/// The keys of one slot in one database.
///
/// Keys are ordered by *position*, the top 32 bits of their hash, and a table is cut into parts by position. A part
/// splits rather than outgrow a fixed size, so no resize is long even if a hash tag puts every key in one slot. A
/// position also serves as a scan cursor that no resize disturbs.
#[derive(Default)]
pub(crate) struct Table {
    /// The parts in order of position. There are none while the table is empty.
    parts: SmallVec<[Part; 1]>,
    len: u32,
    /// How many of the keys have a deadline. The shard keeps this up to date.
    pub(crate) expiring: u32,
}

impl Table {
    pub(crate) fn len(&self) -> usize {
        self.len as usize
    }

    #[inline]
    pub(crate) fn prefetch(&self, hash: u64) {
        if let Some(part) = self.parts.get(self.part_at(position(hash))) {
            part.prefetch(hash);
        }
    }

    /// Returns the first handle that may have this hash and that `matches` accepts.
    #[inline]
    pub(crate) fn find(&self, hash: u64, matches: impl FnMut(Handle) -> bool) -> Option<Handle> {
        self.parts.get(self.part_at(position(hash)))?.find(hash, matches)
    }

    /// Adds a key that the table does not have. `bytes` is kept up to date with what the table allocates.
    #[inline]
    pub(crate) fn insert(&mut self, hash: u64, handle: Handle, hash_of: &impl HashOf, bytes: &mut usize) {
        if self.parts.is_empty() {
            self.parts.push(Part::default());
        }
        let mut index = self.part_at(position(hash));
        if self.parts[index].is_full() {
            *bytes -= self.parts[index].bytes();
            if let Some(upper) = self.parts[index].grow(hash_of) {
                *bytes += upper.bytes();
                self.parts.insert(index + 1, upper);
            }
            *bytes += self.parts[index].bytes();
            index = self.part_at(position(hash));
        }
        self.parts[index].insert(hash, handle);
        self.len += 1;
    }

    /// Points a key at another cell. Returns false if the table does not have `old`.
    #[inline]
    pub(crate) fn replace(&mut self, hash: u64, old: Handle, new: Handle) -> bool {
        let index = self.part_at(position(hash));
        self.parts.get_mut(index).is_some_and(|part| part.replace(hash, old, new))
    }

    /// Returns false if the table does not have `handle`.
    pub(crate) fn remove(&mut self, hash: u64, handle: Handle, hash_of: &impl HashOf, bytes: &mut usize) -> bool {
        let index = self.part_at(position(hash));
        let Some(part) = self.parts.get_mut(index) else { return false };
        if !part.remove(hash, handle) {
            return false;
        }
        *bytes -= part.bytes();
        part.shrink_if_sparse(hash_of);
        *bytes += part.bytes();
        self.len -= 1;
        if self.len == 0 {
            self.parts = SmallVec::new();
        }
        true
    }

    /// Empties one part and returns its handles. The result is empty only if the table is.
    pub(crate) fn drain_part(&mut self, bytes: &mut usize) -> Vec<Handle> {
        let Some(part) = self.parts.iter_mut().find(|part| part.bytes() > 0) else { return Vec::new() };
        *bytes -= part.bytes();
        let handles = part.drain();
        self.len -= handles.len() as u32;
        handles
    }

    /// Lists the next few keys at or after a position, in order of position. Returns the position to go on from.
    pub(crate) fn scan(&self, from: u32, hash_of: &impl HashOf, found: &mut Vec<(u32, Handle)>) -> Option<u32> {
        self.parts.get(self.part_at(from))?.scan(from, hash_of, found)
    }

    pub(crate) fn handles(&self) -> impl Iterator<Item = Handle> {
        self.parts.iter().flat_map(Part::handles)
    }

    #[inline]
    fn part_at(&self, position: u32) -> usize {
        if self.parts.len() <= 1 { 0 } else { self.parts.partition_point(|part| part.start() <= position) - 1 }
    }
}
