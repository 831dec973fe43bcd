//! A block holds a run of a stream's entries in one allocation.
//!
//! ```text
//! block = names entry*                     the names are those of the entry that began the block
//! entry = head:varint ms:varint sequence:varint [names] values
//! head  = length of the values << 1 | whether the entry has names of its own
//! names = length:varint bytes
//! ```
//!
//! An entry's `ms` counts from that of the block's base id. If it is zero, so does its `sequence`. No entry depends on
//! another, so any can be cut out.

use super::{Fields, StreamId, varint};
use crate::allocation::{MAX_SLAB_BYTES, allocation_bytes};

/// These limits are Redis's defaults for a node, so that trimming with `~` leaves about as many entries as it does
/// there.
pub(super) const MAX_BLOCK_LEN: usize = 100;
const MAX_BLOCK_BYTES: usize = 4096;
/// An entry's numbers take at most this many bytes.
const MAX_HEADER_BYTES: usize = 30;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StreamEntry<'a> {
    pub id: StreamId,
    pub fields: Fields<'a>,
}

#[derive(Clone)]
pub(super) struct Block {
    /// No entry has a lower id. The entry that had this one may be gone.
    pub(super) base: StreamId,
    /// The id of the last entry.
    pub(super) last: StreamId,
    /// The id of the last entry that was added, which may be gone. Redis trims a node whole only if this one may go.
    pub(super) newest: StreamId,
    bytes: Vec<u8>,
    len: u8,
    /// How many entries the block has ever had.
    appended: u8,
}

impl Block {
    pub(super) fn new(entry: StreamEntry<'_>) -> Self {
        let Fields { names, values } = entry.fields;
        let mut bytes = Vec::with_capacity(names.len() + values.len() + MAX_HEADER_BYTES);
        varint::write_bytes(names, &mut bytes);
        let mut block = Self { base: entry.id, last: entry.id, newest: entry.id, bytes, len: 0, appended: 0 };
        block.append(entry, &[]);
        block
    }

    pub(super) fn len(&self) -> usize {
        self.len.into()
    }

    #[inline]
    pub(super) fn allocated_bytes(&self) -> usize {
        allocation_bytes(self.bytes.capacity())
    }

    #[inline]
    pub(super) fn entries(&self) -> Entries<'_> {
        let mut rest = &self.bytes[..];
        Entries { base: self.base, names: varint::read_bytes(&mut rest).unwrap_or_default(), rest }
    }

    /// Adds an entry whose id is higher than any here, and returns true. If the block is full, it gives back its spare
    /// room and returns false.
    #[inline]
    pub(super) fn push(&mut self, entry: StreamEntry<'_>) -> bool {
        let Fields { names, values } = entry.fields;
        let own_names = if names == self.entries().names { &[] } else { names };
        let needed = self.bytes.len() + own_names.len() + values.len() + MAX_HEADER_BYTES;
        if usize::from(self.appended) >= MAX_BLOCK_LEN || needed > MAX_BLOCK_BYTES {
            self.bytes.shrink_to_fit();
            return false;
        }
        if needed > self.bytes.capacity() {
            self.bytes.reserve_exact((2 * needed).next_power_of_two().min(MAX_BLOCK_BYTES) - self.bytes.len());
        }
        self.append(entry, own_names);
        true
    }

    /// Removes the entries from `first` to `last`, both included.
    pub(super) fn remove(&mut self, first: StreamId, last: StreamId) {
        let mut entries = self.entries();
        let offset = |entries: &Entries<'_>| self.bytes.len() - entries.rest.len();
        let (mut cut, mut removed, mut last_kept) = (offset(&entries)..offset(&entries), 0, self.base);
        while let Some(StreamEntry { id, .. }) = entries.next().filter(|entry| entry.id <= last) {
            cut.end = offset(&entries);
            if id < first {
                (cut.start, last_kept) = (cut.end, id);
            } else {
                removed += 1;
            }
        }
        if cut.end == self.bytes.len() {
            self.last = last_kept;
        }
        self.len -= removed;
        self.bytes.drain(cut);
        if self.bytes.len() < self.bytes.capacity() / 8 {
            self.bytes.shrink_to_fit();
        }
    }

    /// Moves the block to a new allocation of the same size, and returns the old one. A block of one large entry is
    /// left, since it has pages of its own.
    pub(super) fn repack(&mut self) -> Option<Vec<u8>> {
        let mut moved = (self.bytes.capacity() <= MAX_SLAB_BYTES).then(|| Vec::with_capacity(self.bytes.capacity()))?;
        moved.extend_from_slice(&self.bytes);
        Some(std::mem::replace(&mut self.bytes, moved))
    }

    #[inline]
    fn append(&mut self, StreamEntry { id, fields }: StreamEntry<'_>, own_names: &[u8]) {
        let ms = id.ms - self.base.ms;
        varint::write((fields.values.len() as u64) << 1 | u64::from(!own_names.is_empty()), &mut self.bytes);
        varint::write(ms, &mut self.bytes);
        varint::write(id.sequence - if ms == 0 { self.base.sequence } else { 0 }, &mut self.bytes);
        if !own_names.is_empty() {
            varint::write_bytes(own_names, &mut self.bytes);
        }
        self.bytes.extend_from_slice(fields.values);
        (self.last, self.newest) = (id, id);
        self.len += 1;
        self.appended += 1;
    }
}

/// An iterator over the entries of a block.
#[derive(Clone)]
pub(super) struct Entries<'a> {
    base: StreamId,
    names: &'a [u8],
    rest: &'a [u8],
}

impl<'a> Iterator for Entries<'a> {
    type Item = StreamEntry<'a>;

    #[inline]
    fn next(&mut self) -> Option<StreamEntry<'a>> {
        let rest = &mut self.rest;
        let (head, ms, sequence) = (varint::read(rest)?, varint::read(rest)?, varint::read(rest)?);
        let id = StreamId { ms: self.base.ms + ms, sequence: sequence + if ms == 0 { self.base.sequence } else { 0 } };
        let names = if head & 1 == 0 { self.names } else { varint::read_bytes(rest)? };
        Some(StreamEntry { id, fields: Fields { names, values: varint::take(rest, head >> 1)? } })
    }
}
