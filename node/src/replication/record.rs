//! What a primary tells a follower about one slot. A peer format; integers are little-endian.
//!
//! ```text
//! record   = length:u32 slot:u16 type:u8 body      length counts everything after itself
//! put      = db:u8 key kind:u8 deadline value
//! patch    = db:u8 key kind:u8 offset:u32 bytes
//! element  = db:u8 key kind:u8 deadline order:u64 name_len:u32 name value
//! drop     = db:u8 key kind:u8 cause:u8 order:u64 name      removes an element
//! expire   = db:u8 key deadline
//! renew    = db:u8 key deadline [order:u64 name]   of the key, or of that element
//! retain   = db:u8 key retention                   as the store encodes it
//! tag      = db:u8 key hash:u64*
//! rename   = db:u8 key to_db:u8 to
//! remove   = db:u8 key cause:u8
//! clear    = db:u8 key                             the key is empty
//! begin    = epoch:u64 token:u64
//! end      = position
//! offer    = epoch:u64 token:u64 position
//! position = epoch:u64 sequence:u64
//! key      = length:u32 bytes                      or just 2^32 - 1, for the last key of the same chunk
//! deadline = u64                                   zero means none
//! ```

use std::ops::Range;

use bytes::{Buf, BufMut};
use ringcache_store::{Cause, Change, DATABASES, Element, ElementId, Kind, Retention};

use super::Malformed;
use crate::command::MAX_ARG_BYTES;

/// Above the largest key, field and value together.
const MAX_RECORD_BYTES: usize = 256 << 20;

/// Stands for the key of the last change, so that a command on many elements names its key once.
const SAME_KEY: [u8; 4] = [0xFF; 4];

const PUT: u8 = 1;
const EXPIRE: u8 = 2;
const REMOVE: u8 = 3;
const CLEAR: u8 = 4;
const PATCH: u8 = 5;
const ELEMENT: u8 = 6;
const DROP: u8 = 7;
const RENAME: u8 = 8;
const RENEW: u8 = 9;
const RETAIN: u8 = 10;
const TAG: u8 = 11;
const BEGIN: u8 = 16;
const END: u8 = 17;
const OFFER: u8 = 18;

/// Names a slot's last change. One primary makes all changes of an epoch, so equal positions mean equal data.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Position {
    pub(super) epoch: u64,
    pub(super) sequence: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Record<'a> {
    Change(Change<'a>),
    /// Drop what you have. A copy follows, mixed with live changes.
    Begin {
        epoch: u64,
        token: u64,
    },
    /// The copy is whole, and this is where it stands.
    End(Position),
    /// I lead now. Follow me if your copy stands where mine does.
    Offer {
        epoch: u64,
        token: u64,
        position: Position,
    },
}

impl<'a> Record<'a> {
    /// `last_key` is where in `out` the last key is, if there is one.
    #[inline]
    pub(super) fn encode(self, slot: u16, out: &mut Vec<u8>, last_key: &mut Option<Range<usize>>) {
        let start = out.len();
        out.put_u32_le(0);
        out.put_u16_le(slot);
        let mut numbers = |kind: u8, numbers: &[u64]| {
            out.push(kind);
            numbers.iter().for_each(|&number| out.put_u64_le(number));
        };
        match self {
            Self::Begin { epoch, token } => numbers(BEGIN, &[epoch, token]),
            Self::End(position) => numbers(END, &[position.epoch, position.sequence]),
            Self::Offer { epoch, token, position } => {
                numbers(OFFER, &[epoch, token, position.epoch, position.sequence])
            }
            Self::Change(change) => encode_change(change, out, last_key),
        }
        let length = (out.len() - start - 4) as u32;
        out[start..start + 4].copy_from_slice(&length.to_le_bytes());
    }

    /// Takes the first record off `stream`, unless it has not all arrived.
    #[inline]
    pub(super) fn decode(stream: &mut &'a [u8], last_key: &mut &'a [u8]) -> Result<Option<(u16, Self)>, Malformed> {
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
            record_type => Self::Change(decode_change(record_type, body, last_key)?),
        };
        Ok(Some((slot, record)))
    }
}

#[inline]
fn encode_change(change: Change<'_>, out: &mut Vec<u8>, last_key: &mut Option<Range<usize>>) {
    let deadline = |deadline_ms: Option<u64>| deadline_ms.map_or(0, |ms| ms.max(1)).to_le_bytes();
    let length = |len: usize| (len as u32).to_le_bytes();
    let mut write = |record_type: u8, db: u8, key: &[u8], fields: &[&[u8]]| {
        out.reserve(6 + key.len() + fields.iter().map(|field| field.len()).sum::<usize>());
        out.extend([record_type, db]);
        if last_key.clone().is_some_and(|last| out[last] == *key) {
            out.extend(SAME_KEY);
        } else {
            out.extend(length(key.len()));
            out.extend_from_slice(key);
            *last_key = Some(out.len() - key.len()..out.len());
        }
        fields.iter().for_each(|field| out.extend_from_slice(field));
    };
    match change {
        Change::Put { db, key, kind, value, deadline_ms } => {
            write(PUT, db, key, &[&[kind as u8], &deadline(deadline_ms), value])
        }
        Change::Patch { db, key, kind, offset, bytes } => {
            write(PATCH, db, key, &[&[kind as u8], &length(offset), bytes])
        }
        Change::PutElement { db, key, kind, element: Element { name, value, order, deadline_ms } } => {
            let (deadline, order) = (deadline(deadline_ms), order.to_le_bytes());
            write(ELEMENT, db, key, &[&[kind as u8], &deadline, &order, &length(name.len()), name, value])
        }
        Change::RemoveElement { db, key, kind, id, cause } => {
            write(DROP, db, key, &[&[kind as u8, cause as u8], &id.order.to_le_bytes(), id.name])
        }
        Change::Deadline { db, key, deadline_ms } => write(EXPIRE, db, key, &[&deadline(deadline_ms)]),
        Change::Renew { db, key, element: None, deadline_ms } => write(RENEW, db, key, &[&deadline_ms.to_le_bytes()]),
        Change::Renew { db, key, element: Some(id), deadline_ms } => {
            write(RENEW, db, key, &[&deadline_ms.to_le_bytes(), &id.order.to_le_bytes(), id.name])
        }
        Change::Retain { db, key, retention } => write(RETAIN, db, key, &[&retention.encode()]),
        Change::Tag { db, key, tags } => write(TAG, db, key, &[tags.as_flattened()]),
        Change::Rename { db, key, to_db, to } => write(RENAME, db, key, &[&[to_db], to]),
        Change::Remove { db, key, cause } => write(REMOVE, db, key, &[&[cause as u8]]),
        Change::Clear { db } => write(CLEAR, db, &[], &[]),
    }
}

#[inline]
fn decode_change<'a>(record_type: u8, mut body: &'a [u8], last_key: &mut &'a [u8]) -> Result<Change<'a>, Malformed> {
    let body = &mut body;
    let db = database(body)?;
    match body.strip_prefix(&SAME_KEY) {
        Some(rest) => *body = rest,
        None => *last_key = counted(body)?,
    }
    let key = *last_key;
    Ok(match record_type {
        PUT => Change::Put { db, key, kind: kind(body, false)?, deadline_ms: deadline(body)?, value: body },
        PATCH => match (kind(body, false)?, body.try_get_u32_le()? as usize) {
            (kind, offset @ ..=MAX_ARG_BYTES) => Change::Patch { db, key, kind, offset, bytes: body },
            _ => return Err(Malformed("a patch is past the end of any value")),
        },
        ELEMENT => {
            let (kind, deadline_ms, order) = (kind(body, true)?, deadline(body)?, body.try_get_u64_le()?);
            let element = Element { name: counted(body)?, value: body, order, deadline_ms };
            if kind == Kind::List && !element.name.is_empty() {
                return Err(Malformed("a list's item has a name"));
            }
            Change::PutElement { db, key, kind, element }
        }
        DROP => {
            let (kind, cause, order) = (kind(body, true)?, cause(body)?, body.try_get_u64_le()?);
            Change::RemoveElement { db, key, kind, id: ElementId { name: body, order }, cause }
        }
        EXPIRE => Change::Deadline { db, key, deadline_ms: deadline(body)? },
        RENEW => {
            let deadline_ms = body.try_get_u64_le()?;
            let order = (!body.is_empty()).then(|| body.try_get_u64_le()).transpose()?;
            Change::Renew { db, key, element: order.map(|order| ElementId { name: body, order }), deadline_ms }
        }
        RETAIN => {
            let bytes = body.first_chunk().ok_or(Malformed("a retention is cut short"))?;
            Change::Retain { db, key, retention: Retention::decode(*bytes) }
        }
        TAG => Change::Tag { db, key, tags: body.as_chunks().0 },
        RENAME => Change::Rename { db, key, to_db: database(body)?, to: body },
        REMOVE => Change::Remove { db, key, cause: cause(body)? },
        CLEAR => Change::Clear { db },
        _ => return Err(Malformed("unknown type of record")),
    })
}

#[inline]
fn database(body: &mut &[u8]) -> Result<u8, Malformed> {
    Some(body.try_get_u8()?).filter(|&db| db < DATABASES).ok_or(Malformed("no such database"))
}

#[inline]
fn counted<'a>(body: &mut &'a [u8]) -> Result<&'a [u8], Malformed> {
    let len = body.try_get_u32_le()? as usize;
    body.split_off(..len).ok_or(Malformed("a field is longer than its record"))
}

#[inline]
fn kind(body: &mut &[u8], is_collection: bool) -> Result<Kind, Malformed> {
    let kind = Kind::from_number(body.try_get_u8()?).filter(|kind| kind.is_collection() == is_collection);
    kind.ok_or(Malformed("a value is of the wrong kind"))
}

#[inline]
fn deadline(body: &mut &[u8]) -> Result<Option<u64>, Malformed> {
    Ok(Some(body.try_get_u64_le()?).filter(|&ms| ms != 0))
}

fn cause(body: &mut &[u8]) -> Result<Cause, Malformed> {
    let number = body.try_get_u8()?;
    let known = [Cause::Expired, Cause::Evicted, Cause::Replaced].into_iter().find(|&cause| cause as u8 == number);
    Ok(known.unwrap_or(Cause::Deleted))
}

fn position(body: &mut &[u8]) -> Result<Position, Malformed> {
    Ok(Position { epoch: body.try_get_u64_le()?, sequence: body.try_get_u64_le()? })
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    const POSITION: Position = Position { epoch: 7, sequence: u64::MAX };
    const MEMBER: Element<'_> = Element { name: b"name", value: b"value", order: 5, deadline_ms: Some(6) };
    const RECORDS: [Record<'_>; 16] = [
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
