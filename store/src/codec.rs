//! Encodes a change as bytes and decodes it. Peers and files both use this format. Integers are little-endian.
//!
//! ```text
//! change   = type:u8 body                          the enclosing frame gives its length
//! put      = db:u8 key kind:u8 deadline value
//! patch    = db:u8 key kind:u8 offset:u32 bytes
//! element  = db:u8 key kind:u8 deadline order:u64 name_len:u32 name value
//! drop     = db:u8 key kind:u8 cause:u8 order:u64 name      removes an element
//! range    = db:u8 key kind:u8 count:u16 order:u64 order:u64 name_len:u32 name name      removes from the first to the second
//! stream   = db:u8 key change                      as `stream/change.rs` encodes it
//! expire   = db:u8 key deadline
//! renew    = db:u8 key deadline [order:u64 name]   renews that element, or else the key
//! retain   = db:u8 key retention                   as the store encodes it
//! tag      = db:u8 key hash:u64*
//! rename   = db:u8 key to_db:u8 to
//! remove   = db:u8 key cause:u8
//! clear    = db:u8 key                             the key is empty
//! key      = length:u32 bytes                      or just 2^32 - 1, for the last key of the same chunk
//! deadline = u64                                   zero means none
//! ```

use std::ops::Range;

use bytes::Buf;

use crate::stream::StreamChange;
use crate::{Cause, Change, Element, ElementId, Kind, Malformed, Retention};

/// The highest limit on a value's size that a node can be configured with.
pub const MAX_VALUE_BYTES: usize = 512 << 20;

/// Stands for the key of the previous change, so that a command on many elements names its key only once.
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
const RANGE: u8 = 12;
const STREAM: u8 = 13;

impl<'a> Change<'a> {
    /// Appends the change to `out`. `last_key` is where in `out` the previous key is, if any, and is kept up to date.
    #[inline]
    pub fn encode(self, out: &mut Vec<u8>, last_key: &mut Option<Range<usize>>) {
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
        match self {
            Self::Put { db, key, kind, value, deadline_ms } => {
                write(PUT, db, key, &[&[kind as u8], &deadline(deadline_ms), value])
            }
            Self::Patch { db, key, kind, offset, bytes } => {
                write(PATCH, db, key, &[&[kind as u8], &length(offset), bytes])
            }
            Self::PutElement { db, key, kind, element: Element { name, value, order, deadline_ms } } => {
                let (deadline, order) = (deadline(deadline_ms), order.to_le_bytes());
                write(ELEMENT, db, key, &[&[kind as u8], &deadline, &order, &length(name.len()), name, value])
            }
            Self::RemoveElement { db, key, kind, id, cause } => {
                write(DROP, db, key, &[&[kind as u8, cause as u8], &id.order.to_le_bytes(), id.name])
            }
            Self::RemoveRange { db, key, kind, first, last, len } => {
                let orders = [first.order, last.order].map(u64::to_le_bytes);
                let name_len = length(first.name.len());
                write(
                    RANGE,
                    db,
                    key,
                    &[&[kind as u8], &len.to_le_bytes(), orders.as_flattened(), &name_len, first.name, last.name],
                )
            }
            Self::Stream { db, key, change } => {
                write(STREAM, db, key, &[]);
                change.encode(out);
            }
            Self::Deadline { db, key, deadline_ms } => write(EXPIRE, db, key, &[&deadline(deadline_ms)]),
            Self::Renew { db, key, element: None, deadline_ms } => write(RENEW, db, key, &[&deadline_ms.to_le_bytes()]),
            Self::Renew { db, key, element: Some(id), deadline_ms } => {
                write(RENEW, db, key, &[&deadline_ms.to_le_bytes(), &id.order.to_le_bytes(), id.name])
            }
            Self::Retain { db, key, retention } => write(RETAIN, db, key, &[&retention.encode()]),
            Self::Tag { db, key, tags } => write(TAG, db, key, &[tags.as_flattened()]),
            Self::Rename { db, key, to_db, to } => write(RENAME, db, key, &[&[to_db], to]),
            Self::Remove { db, key, cause } => write(REMOVE, db, key, &[&[cause as u8]]),
            Self::Clear { db } => write(CLEAR, db, &[], &[]),
        }
    }

    /// Reads a change from its type and the bytes after that. `last_key` is the previous key, and is kept up to date.
    #[inline]
    pub fn decode(record_type: u8, mut body: &'a [u8], last_key: &mut &'a [u8]) -> Result<Self, Malformed> {
        let body = &mut body;
        let db = body.try_get_u8()?;
        match body.strip_prefix(&SAME_KEY) {
            Some(rest) => *body = rest,
            None => *last_key = length_prefixed(body)?,
        }
        let key = *last_key;
        Ok(match record_type {
            PUT => Self::Put { db, key, kind: kind(body, Kind::is_bytes)?, deadline_ms: deadline(body)?, value: body },
            PATCH => match (kind(body, Kind::is_bytes)?, body.try_get_u32_le()? as usize) {
                (kind, offset @ ..=MAX_VALUE_BYTES) => Self::Patch { db, key, kind, offset, bytes: body },
                _ => return Err(Malformed("a patch is past the end of any value")),
            },
            ELEMENT => {
                let kind = kind(body, Kind::is_collection)?;
                let deadline_ms = deadline(body)?;
                let order = body.try_get_u64_le()?;
                let element = Element { name: length_prefixed(body)?, value: body, order, deadline_ms };
                if kind.is_sequence() && !element.name.is_empty() {
                    return Err(Malformed("a list's item has a name"));
                }
                Self::PutElement { db, key, kind, element }
            }
            DROP => {
                let kind = kind(body, Kind::is_collection)?;
                let cause = cause(body)?;
                let order = body.try_get_u64_le()?;
                Self::RemoveElement { db, key, kind, id: ElementId { name: body, order }, cause }
            }
            RANGE => {
                let kind = kind(body, Kind::is_collection)?;
                if !kind.is_ordered() {
                    return Err(Malformed("a range is of a collection that has no order"));
                }
                let len = body.try_get_u16_le()?;
                let (first_order, last_order) = (body.try_get_u64_le()?, body.try_get_u64_le()?);
                let first = ElementId { name: length_prefixed(body)?, order: first_order };
                Self::RemoveRange { db, key, kind, first, last: ElementId { name: body, order: last_order }, len }
            }
            STREAM => Self::Stream { db, key, change: StreamChange::decode(body)? },
            EXPIRE => Self::Deadline { db, key, deadline_ms: deadline(body)? },
            RENEW => {
                let deadline_ms = body.try_get_u64_le()?;
                let order = (!body.is_empty()).then(|| body.try_get_u64_le()).transpose()?;
                Self::Renew { db, key, element: order.map(|order| ElementId { name: body, order }), deadline_ms }
            }
            RETAIN => {
                let bytes = body.first_chunk().ok_or(Malformed("a retention is cut short"))?;
                Self::Retain { db, key, retention: Retention::decode(*bytes) }
            }
            TAG => Self::Tag { db, key, tags: body.as_chunks().0 },
            RENAME => Self::Rename { db, key, to_db: body.try_get_u8()?, to: body },
            REMOVE => Self::Remove { db, key, cause: cause(body)? },
            CLEAR => Self::Clear { db },
            _ => return Err(Malformed("unknown type of record")),
        })
    }
}

#[inline]
pub(crate) fn length_prefixed<'a>(body: &mut &'a [u8]) -> Result<&'a [u8], Malformed> {
    let len = body.try_get_u32_le()? as usize;
    body.split_off(..len).ok_or(Malformed("a field is longer than its record"))
}

#[inline]
fn kind(body: &mut &[u8], is_expected: fn(Kind) -> bool) -> Result<Kind, Malformed> {
    let kind = Kind::from_number(body.try_get_u8()?).filter(|&kind| is_expected(kind));
    kind.ok_or(Malformed("a value is of the wrong kind"))
}

#[inline]
fn deadline(body: &mut &[u8]) -> Result<Option<u64>, Malformed> {
    Ok(Some(body.try_get_u64_le()?).filter(|&ms| ms != 0))
}

/// Reads a cause. A number that this version does not know is read as `Deleted`.
fn cause(body: &mut &[u8]) -> Result<Cause, Malformed> {
    let number = body.try_get_u8()?;
    let known = [Cause::Expired, Cause::Evicted, Cause::Replaced].into_iter().find(|&cause| cause as u8 == number);
    Ok(known.unwrap_or(Cause::Deleted))
}
