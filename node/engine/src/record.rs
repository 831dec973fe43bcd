//! Encodes the records that a primary sends a follower about one slot, and that a node stores on its disk. The format
//! is therefore both a peer format and a stored one. Integers are little-endian.
//!
//! ```text
//! record   = length:u32 slot:u16 type:u8 body      length counts everything after itself
//! change   = a type below 16, as the store encodes it
//! begin    = epoch:u64 token:u64
//! end      = position
//! offer    = epoch:u64 token:u64 position
//! saved    =                                       only in a log
//! lock     = db:u8 remaining_ms:u64 key            only on a link, from feature level 2
//! reply    = lane:u64 sequence:u64 value           only on a link, from feature level 2; the value is protobuf
//! position = epoch:u64 sequence:u64
//! ```

use std::ops::Range;

use bytes::{Buf, BufMut};
use ringcache_base::limits::MAX_REQUEST_BYTES;
use ringcache_cluster::Position;
use ringcache_store::{Change, Malformed, can_hold};

use crate::replies::RequestId;

/// This limit is above the size of the largest key, field and value together.
const MAX_RECORD_BYTES: usize = 2 * MAX_REQUEST_BYTES;

const BEGIN: u8 = 16;
const END: u8 = 17;
const OFFER: u8 = 18;
const SAVED: u8 = 19;
const LOCK_LEASE: u8 = 20;
const REPLY: u8 = 21;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Record<'a> {
    Change(Change<'a>),
    /// The follower is to drop what it has of the slot. A copy follows, mixed with live changes.
    Begin {
        epoch: u64,
        token: u64,
    },
    /// The copy is now whole, and is at this position.
    End(Position),
    /// The sender now leads the slot. The receiver is to follow it without a new copy if its own copy is at the same
    /// position.
    Offer {
        epoch: u64,
        token: u64,
        position: Position,
    },
    /// The snapshot that began with this log has the slot up to here. See [`Journal`](crate::journal::Journal).
    Saved,
    /// The lock at this key is held for this much longer. This is no change, and does not advance the position.
    LockLease {
        db: u8,
        key: &'a [u8],
        remaining_ms: u64,
    },
    /// A forwarded command has run, with this reply. This does not advance the position either.
    Reply {
        id: RequestId,
        reply: &'a [u8],
    },
}

impl<'a> Record<'a> {
    /// Appends the record to `out`. `last_key` locates the previous key in `out`, if there is one, so that a repeated
    /// key is written only once.
    #[inline]
    pub(crate) fn encode(self, slot: u16, out: &mut Vec<u8>, last_key: &mut Option<Range<usize>>) {
        let start = out.len();
        out.put_u32_le(0);
        out.put_u16_le(slot);
        let mut put_numbers = |kind: u8, numbers: &[u64]| {
            out.push(kind);
            numbers.iter().for_each(|&number| out.put_u64_le(number));
        };
        match self {
            Self::Begin { epoch, token } => put_numbers(BEGIN, &[epoch, token]),
            Self::End(position) => put_numbers(END, &[position.epoch, position.sequence]),
            Self::Offer { epoch, token, position } => {
                put_numbers(OFFER, &[epoch, token, position.epoch, position.sequence])
            }
            Self::Saved => put_numbers(SAVED, &[]),
            Self::LockLease { db, key, remaining_ms } => {
                out.extend([LOCK_LEASE, db]);
                out.put_u64_le(remaining_ms);
                out.extend_from_slice(key);
            }
            Self::Reply { id, reply } => {
                put_numbers(REPLY, &[id.lane, id.sequence]);
                out.extend_from_slice(reply);
            }
            Self::Change(change) => change.encode(out, last_key),
        }
        let length = (out.len() - start - 4) as u32;
        out[start..start + 4].copy_from_slice(&length.to_le_bytes());
    }

    /// Returns roughly how much work it is to apply the record, in units of one key or element.
    #[inline]
    pub(crate) fn work(self) -> usize {
        match self {
            Self::Change(Change::RemoveRange { len, .. }) => usize::from(len).max(1),
            Self::Change(Change::Stream { change, .. }) => change.work(),
            _ => 1,
        }
    }

    /// Takes the first record off `stream`, unless it has not all arrived.
    #[inline]
    pub(crate) fn decode(stream: &mut &'a [u8], last_key: &mut &'a [u8]) -> Result<Option<(u16, Self)>, Malformed> {
        let Some((length, rest)) = stream.split_first_chunk() else { return Ok(None) };
        let length = u32::from_le_bytes(*length) as usize;
        if length > MAX_RECORD_BYTES {
            return Err(Malformed("a record is too long"));
        }
        let Some((mut body, rest)) = rest.split_at_checked(length) else { return Ok(None) };
        *stream = rest;
        let slot = body.try_get_u16_le()?;
        let record = match body.try_get_u8()? {
            BEGIN => Self::Begin { epoch: body.try_get_u64_le()?, token: body.try_get_u64_le()? },
            END => Self::End(position(&mut body)?),
            OFFER => {
                let (epoch, token) = (body.try_get_u64_le()?, body.try_get_u64_le()?);
                Self::Offer { epoch, token, position: position(&mut body)? }
            }
            SAVED => Self::Saved,
            REPLY => {
                let id = RequestId { lane: body.try_get_u64_le()?, sequence: body.try_get_u64_le()? };
                Self::Reply { id, reply: body }
            }
            LOCK_LEASE => {
                let db = database_in(slot, body.try_get_u8()?)?;
                Self::LockLease { db, remaining_ms: body.try_get_u64_le()?, key: body }
            }
            record_type => {
                // Every change begins with its database.
                database_in(slot, body.first().copied().unwrap_or(0))?;
                let change = Change::decode(record_type, body, last_key)?;
                if let Change::Rename { to_db, .. } = change {
                    database_in(slot, to_db)?;
                }
                Self::Change(change)
            }
        };
        Ok(Some((slot, record)))
    }

    /// Calls `visit` with each record and its slot. The bytes must end where a record does.
    #[inline]
    pub(crate) fn decode_all(
        mut records: &'a [u8],
        slot_count: u16,
        mut visit: impl FnMut(u16, Self) -> Result<(), Malformed>,
    ) -> Result<(), Malformed> {
        let mut last_key: &[u8] = &[];
        while let Some((slot, record)) = Self::decode(&mut records, &mut last_key)? {
            if slot >= slot_count {
                return Err(Malformed("no such slot"));
            }
            visit(slot, record)?;
        }
        if records.is_empty() { Ok(()) } else { Err(Malformed("a record is cut short")) }
    }
}

/// Splits a block of a journal's records into pieces that can each be decoded alone, and calls `visit` with each piece and
/// its slots. A piece ends as soon as it can after it has reached `max_bytes` or `max_slots`.
pub fn split_records(
    records: &[u8],
    (max_bytes, max_slots): (usize, usize),
    mut visit: impl FnMut(Range<usize>, &[u16]),
) {
    let (mut rest, mut last_key): (&[u8], &[u8]) = (records, &[]);
    let (mut start, mut slots): (usize, Vec<u16>) = (0, Vec::new());
    loop {
        let (offset, key_before) = (records.len() - rest.len(), last_key.as_ptr());
        let Ok(Some((slot, record))) = Record::decode(&mut rest, &mut last_key) else { break };
        let stands_alone = !matches!(record, Record::Change(_)) || last_key.as_ptr() != key_before;
        if stands_alone && (offset - start >= max_bytes || slots.len() >= max_slots) {
            visit(start..offset, &slots);
            start = offset;
            slots.clear();
        }
        if let Err(index) = slots.binary_search(&slot) {
            slots.insert(index, slot);
        }
    }
    if start < records.len() {
        visit(start..records.len(), &slots);
    }
}

#[inline]
fn database_in(slot: u16, db: u8) -> Result<u8, Malformed> {
    if can_hold(slot, db) { Ok(db) } else { Err(Malformed("the slot cannot hold the database")) }
}

fn position(body: &mut &[u8]) -> Result<Position, Malformed> {
    Ok(Position { epoch: body.try_get_u64_le()?, sequence: body.try_get_u64_le()? })
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;
    use ringcache_store::{Cause, Element, ElementId, Kind, Retention};

    use super::*;

    const POSITION: Position = Position { epoch: 7, sequence: u64::MAX };
    const MEMBER: Element<'_> = Element { name: b"name", value: b"value", order: 5, deadline_ms: Some(6) };
    const RECORDS: [Record<'_>; 18] = [
        Record::Change(Change::Put { db: 15, key: b"key", kind: Kind::String, value: b"value", deadline_ms: Some(9) }),
        Record::Change(Change::Put { db: 0, key: b"", kind: Kind::Bloom, value: b"", deadline_ms: None }),
        Record::Change(Change::Patch { db: 0, key: b"key", kind: Kind::String, offset: 70_000, bytes: b"bytes" }),
        Record::Change(Change::PutElement { db: 4, key: b"key", kind: Kind::SortedSet, element: MEMBER }),
        Record::Change(Change::RemoveElement {
            db: 5,
            key: b"key",
            kind: Kind::List,
            id: ElementId { name: b"name", order: 5 },
            cause: Cause::Expired,
        }),
        Record::Change(Change::RemoveRange {
            db: 5,
            key: b"key",
            kind: Kind::SortedSet,
            first: ElementId { name: b"first", order: 5 },
            last: ElementId { name: b"last", order: 6 },
            len: 2,
        }),
        Record::Change(Change::Rename { db: 6, key: b"key", to_db: 7, to: b"to" }),
        Record::Change(Change::Renew { db: 1, key: b"key", element: None, deadline_ms: 8 }),
        Record::Change(Change::Renew {
            db: 1,
            key: b"key",
            element: Some(ElementId { name: b"", order: 0 }),
            deadline_ms: 8,
        }),
        Record::Change(Change::Retain { db: 1, key: b"key", retention: Retention { is_pinned: true, renewal: None } }),
        Record::Change(Change::Tag { db: 1, key: b"key", tags: &[[1; 8], [2; 8]] }),
        Record::Change(Change::Deadline { db: 1, key: b"key", deadline_ms: None }),
        Record::Change(Change::Remove { db: 2, key: b"key", cause: Cause::Evicted }),
        Record::Change(Change::Clear { db: 3 }),
        Record::Begin { epoch: 1, token: 2 },
        Record::End(POSITION),
        Record::LockLease { db: 3, key: b"lock", remaining_ms: 30_000 },
        Record::Offer { epoch: 8, token: 9, position: POSITION },
    ];

    fn encoded(record: Record<'_>) -> Vec<u8> {
        let mut bytes = Vec::new();
        record.encode(16383, &mut bytes, &mut None);
        bytes
    }

    #[test]
    fn a_record_is_read_back_once_all_of_it_has_arrived() {
        for record in RECORDS {
            let bytes = encoded(record);
            assert!((0..bytes.len()).all(|cut| Record::decode(&mut &bytes[..cut], &mut &[][..]) == Ok(None)));
            assert_eq!(Record::decode(&mut &bytes[..], &mut &[][..]), Ok(Some((16383, record))));
        }
    }

    #[test]
    fn a_key_that_repeats_is_written_once() {
        let (mut bytes, mut last_written) = (Vec::new(), None);
        RECORDS.iter().for_each(|record| record.encode(0, &mut bytes, &mut last_written));
        assert_eq!(bytes.windows(3).filter(|window| window == b"key").count(), 2);
        let (mut stream, mut last_read) = (&bytes[..], &[][..]);
        assert!(RECORDS.into_iter().all(|record| Record::decode(&mut stream, &mut last_read) == Ok(Some((0, record)))));
    }

    #[test]
    fn the_format_is_as_documented() {
        let put = b"\x19\0\0\0\xff\x3f\x01\x0f\x03\0\0\0key\x01\x09\0\0\0\0\0\0\0value";
        assert_eq!(encoded(RECORDS[0]), put);
    }

    #[test]
    fn a_damaged_record_is_refused_or_still_well_formed() {
        let mut rng = StdRng::seed_from_u64(1);
        for _ in 0..20_000 {
            let mut bytes = encoded(*RECORDS.choose(&mut rng).unwrap());
            *bytes.choose_mut(&mut rng).unwrap() = rng.random_range(0..40);
            if let Ok(Some((_, record))) = Record::decode(&mut &bytes[..], &mut &[][..]) {
                assert_eq!(Record::decode(&mut &encoded(record)[..], &mut &[][..]), Ok(Some((16383, record))));
            }
        }
    }
}
