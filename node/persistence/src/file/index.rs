//! The indexes of a file, by which a reader tells which slots some damage may have touched.
//!
//! ```text
//! index   = records_end:u64 segment*          the file's records so far end at this offset
//! segment = start:u64 gap:u32 length:u32 check:u32 count:u16 slot:u16*
//! ```
//!
//! A block's records are divided into *segments*, which can each be read alone. A segment starts `gap` bytes after the end of
//! the one before. It is listed in the index that follows its block, and again some way further on, because a bad sector can
//! take a block and its index together.

use std::collections::VecDeque;
use std::ops::Range;

use bytes::{Buf, BufMut, TryGetError};
use ringcache_engine::split_records;
use xxhash_rust::xxh3::xxh3_64;

use super::format::HEADER_BYTES;

/// A segment ends once it has about this many bytes, or this many slots.
const SEGMENT_LIMITS: (usize, usize) = (4 << 10, 32);
/// A segment is listed again in the first index that starts this far past the one that first listed it.
pub(super) const REPEAT_DISTANCE_BYTES: u64 = 16 << 10;

pub(crate) struct Segment {
    /// The segment before this one ends here.
    pub(super) previous_end: u64,
    pub(super) bytes: Range<u64>,
    check: u32,
    pub(crate) slots: Vec<u16>,
}

pub(super) struct Index {
    pub(super) records_end: u64,
    pub(super) segments: Vec<Segment>,
}

/// Makes the indexes of one file.
pub(super) struct Indexer {
    records_end: u64,
    /// These encoded segments have been listed only once. Each group comes with the offset from which it may be repeated.
    unrepeated: VecDeque<(u64, Vec<u8>)>,
}

impl Segment {
    pub(super) fn matches(&self, records: &[u8]) -> bool {
        xxh3_64(records) as u32 == self.check
    }
}

impl Index {
    pub(super) fn decode(mut bytes: &[u8]) -> Result<Self, TryGetError> {
        let mut index = Self { records_end: bytes.try_get_u64_le()?, segments: Vec::new() };
        while !bytes.is_empty() {
            let (start, gap, length) = (bytes.try_get_u64_le()?, bytes.try_get_u32_le()?, bytes.try_get_u32_le()?);
            index.segments.push(Segment {
                previous_end: start.saturating_sub(gap.into()),
                bytes: start..start.saturating_add(length.into()),
                check: bytes.try_get_u32_le()?,
                slots: (0..bytes.try_get_u16_le()?).map(|_| bytes.try_get_u16_le()).collect::<Result<_, _>>()?,
            });
        }
        Ok(index)
    }
}

impl Indexer {
    pub(super) fn new() -> Self {
        Self { records_end: HEADER_BYTES as u64, unrepeated: VecDeque::new() }
    }

    /// Returns the index that is to follow these records, which start at this offset of the file.
    pub(super) fn index_after(&mut self, start: u64, records: &[u8]) -> Vec<u8> {
        let mut fresh: Vec<u8> = Vec::new();
        split_records(records, SEGMENT_LIMITS, |piece, slots| {
            let piece_start = start + piece.start as u64;
            fresh.put_u64_le(piece_start);
            fresh.put_u32_le((piece_start - self.records_end) as u32);
            fresh.put_u32_le(piece.len() as u32);
            self.records_end = start + piece.end as u64;
            fresh.put_u32_le(xxh3_64(&records[piece]) as u32);
            fresh.put_u16_le(slots.len() as u16);
            slots.iter().for_each(|&slot| fresh.put_u16_le(slot));
        });
        let index_start = start + records.len() as u64;
        let mut index = self.repeats_due_by(index_start);
        index.extend_from_slice(&fresh);
        self.unrepeated.push_back((index_start + index.len() as u64 + REPEAT_DISTANCE_BYTES, fresh));
        index
    }

    /// Returns the index with which the file ends.
    pub(super) fn last_index(&mut self) -> Vec<u8> {
        self.repeats_due_by(u64::MAX)
    }

    fn repeats_due_by(&mut self, offset: u64) -> Vec<u8> {
        let mut index: Vec<u8> = self.records_end.to_le_bytes().into();
        while let Some((_, segments)) = self.unrepeated.pop_front_if(|(due_at, _)| *due_at <= offset) {
            index.extend_from_slice(&segments);
        }
        index
    }
}
