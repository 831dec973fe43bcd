//! Writes ids and entries into replies, and keeps those within the limit on a reply's size.

use ringcache_base::limits::ReplyLimit;
use ringcache_base::{Reply, Result};
use ringcache_store::stream::{StreamEntry, StreamId, Word};

/// What a word takes in a reply beyond its own bytes, roughly.
const WORD_OVERHEAD_BYTES: usize = 16;
/// Two numbers of 20 digits and a dash are the longest id.
const MAX_ID_BYTES: usize = 41;
/// What an id takes in a reply, with the few numbers that may come with it.
const ROW_BYTES: usize = 96;

/// Adds up the size of a reply before any of it is written. Each method fails once the sum is over the limit.
#[derive(Clone, Copy)]
pub(super) struct ReplySize {
    limit: ReplyLimit,
    bytes: usize,
}

impl ReplySize {
    pub(super) fn new(limit: ReplyLimit) -> Self {
        Self { limit, bytes: 0 }
    }

    /// Counts a row that has an id, a few numbers and this many other bytes.
    #[inline]
    pub(super) fn add_row(&mut self, bytes: usize) -> Result {
        self.bytes += ROW_BYTES + bytes;
        self.limit.check(self.bytes)
    }

    #[inline]
    pub(super) fn add_entry(&mut self, entry: StreamEntry<'_>) -> Result {
        let bytes = entry.fields.iter().flatten().map(|word| match word {
            Word::Bytes(bytes) => bytes.len() + WORD_OVERHEAD_BYTES,
            Word::Integer(_) => 2 * WORD_OVERHEAD_BYTES,
        });
        self.add_row(bytes.sum())
    }

    /// Counts all the entries, and returns how many they are.
    pub(super) fn add_entries<'e>(&mut self, mut entries: impl Iterator<Item = StreamEntry<'e>>) -> Result<usize> {
        entries.try_fold(0, |len, entry| self.add_entry(entry).map(|()| len + 1))
    }
}

#[inline]
pub(super) fn write_id(id: StreamId, reply: &mut dyn Reply) {
    let (mut text, mut digits) = ([b'-'; MAX_ID_BYTES], itoa::Buffer::new());
    let ms = digits.format(id.ms).as_bytes();
    text[..ms.len()].copy_from_slice(ms);
    let start = ms.len() + 1;
    let sequence = digits.format(id.sequence).as_bytes();
    text[start..][..sequence.len()].copy_from_slice(sequence);
    reply.data(&text[..start + sequence.len()]);
}

/// Writes a count or a time. One that is too large for a reply is written as the largest that fits.
pub(super) fn write_number(number: u64, reply: &mut dyn Reply) {
    reply.integer(number.try_into().unwrap_or(i64::MAX));
}

/// Writes an array of an entry's id and its fields.
#[inline]
pub(super) fn write_entry(entry: StreamEntry<'_>, reply: &mut dyn Reply) {
    reply.array(2);
    write_id_and_fields(entry, reply);
}

/// Writes an array of the first `len` entries, which must exist.
pub(super) fn write_entries<'e>(entries: impl Iterator<Item = StreamEntry<'e>>, len: usize, reply: &mut dyn Reply) {
    reply.array(len);
    entries.take(len).for_each(|entry| write_entry(entry, reply));
}

#[inline]
pub(super) fn write_id_and_fields(StreamEntry { id, fields }: StreamEntry<'_>, reply: &mut dyn Reply) {
    write_id(id, reply);
    reply.array(2 * fields.count());
    for word in fields.iter().flatten() {
        match word {
            Word::Bytes(bytes) => reply.data(bytes),
            Word::Integer(number) => reply.string(itoa::Buffer::new().format(number)),
        }
    }
}
