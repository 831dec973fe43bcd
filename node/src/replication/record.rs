//! What a primary tells a follower about one slot. A peer format; integers are little-endian.
//!
//! ```text
//! record   = length:u32 slot:u16 kind:u8 body      length counts everything after itself
//! put      = db:u8 deadline:u64 key_len:u32 key value
//! deadline = db:u8 deadline:u64 key                a deadline of zero means none
//! remove   = db:u8 cause:u8 key
//! clear    = db:u8
//! begin    = epoch:u64 token:u64
//! end      = position
//! offer    = epoch:u64 token:u64 position
//! position = epoch:u64 sequence:u64
//! ```

use bytes::{Buf, BufMut};
use ringcache_store::{Cause, Change, DATABASES};

use super::Malformed;

/// Above the largest key and value together.
const MAX_RECORD_BYTES: usize = 256 << 20;

const PUT: u8 = 1;
const DEADLINE: u8 = 2;
const REMOVE: u8 = 3;
const CLEAR: u8 = 4;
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
    #[inline]
    pub(super) fn encode(self, slot: u16, out: &mut Vec<u8>) {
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
            Self::Change(change) => encode_change(change, out),
        }
        let length = (out.len() - start - 4) as u32;
        out[start..start + 4].copy_from_slice(&length.to_le_bytes());
    }

    /// Takes the first record off `stream`, unless it has not all arrived.
    #[inline]
    pub(super) fn decode(stream: &mut &'a [u8]) -> Result<Option<(u16, Self)>, Malformed> {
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
            kind => Self::Change(decode_change(kind, body)?),
        };
        Ok(Some((slot, record)))
    }
}

#[inline]
fn encode_change(change: Change<'_>, out: &mut Vec<u8>) {
    let deadline = |deadline_ms: Option<u64>| deadline_ms.map_or(0, |ms| ms.max(1));
    match change {
        Change::Put { db, key, value, deadline_ms } => {
            out.reserve(14 + key.len() + value.len());
            out.extend([PUT, db]);
            out.put_u64_le(deadline(deadline_ms));
            out.put_u32_le(key.len() as u32);
            out.extend_from_slice(key);
            out.extend_from_slice(value);
        }
        Change::Deadline { db, key, deadline_ms } => {
            out.extend([DEADLINE, db]);
            out.put_u64_le(deadline(deadline_ms));
            out.extend_from_slice(key);
        }
        Change::Remove { db, key, cause } => {
            let cause: u8 = match cause {
                Cause::Deleted => 0,
                Cause::Expired => 1,
                Cause::Evicted => 2,
            };
            out.extend([REMOVE, db, cause]);
            out.extend_from_slice(key);
        }
        Change::Clear { db } => out.extend([CLEAR, db]),
    }
}

#[inline]
fn decode_change(kind: u8, mut body: &[u8]) -> Result<Change<'_>, Malformed> {
    let db = Some(body.try_get_u8()?).filter(|&db| db < DATABASES).ok_or(Malformed("no such database"))?;
    let deadline = |body: &mut &[u8]| body.try_get_u64_le().map(|ms| (ms != 0).then_some(ms));
    Ok(match kind {
        PUT => {
            let (deadline_ms, key_len) = (deadline(&mut body)?, body.try_get_u32_le()? as usize);
            let (key, value) = body.split_at_checked(key_len).ok_or(Malformed("a key is longer than its record"))?;
            Change::Put { db, key, value, deadline_ms }
        }
        DEADLINE => Change::Deadline { db, deadline_ms: deadline(&mut body)?, key: body },
        REMOVE => {
            let cause = match body.try_get_u8()? {
                1 => Cause::Expired,
                2 => Cause::Evicted,
                _ => Cause::Deleted,
            };
            Change::Remove { db, key: body, cause }
        }
        CLEAR => Change::Clear { db },
        _ => return Err(Malformed("unknown kind of record")),
    })
}

fn position(body: &mut &[u8]) -> Result<Position, Malformed> {
    Ok(Position { epoch: body.try_get_u64_le()?, sequence: body.try_get_u64_le()? })
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    const POSITION: Position = Position { epoch: 7, sequence: u64::MAX };
    const RECORDS: [Record<'_>; 8] = [
        Record::Change(Change::Put { db: 15, key: b"key", value: b"value", deadline_ms: Some(9) }),
        Record::Change(Change::Put { db: 0, key: b"", value: b"", deadline_ms: None }),
        Record::Change(Change::Deadline { db: 1, key: b"key", deadline_ms: None }),
        Record::Change(Change::Remove { db: 2, key: b"key", cause: Cause::Evicted }),
        Record::Change(Change::Clear { db: 3 }),
        Record::Begin { epoch: 1, token: 2 },
        Record::End(POSITION),
        Record::Offer { epoch: 8, token: 9, position: POSITION },
    ];

    fn encoded(record: Record<'_>) -> Vec<u8> {
        let mut bytes = Vec::new();
        record.encode(16383, &mut bytes);
        bytes
    }

    #[test]
    fn a_record_is_read_back_once_all_of_it_has_arrived() {
        for record in RECORDS {
            let bytes = encoded(record);
            assert!((0..bytes.len()).all(|cut| Record::decode(&mut &bytes[..cut]) == Ok(None)));
            assert_eq!(Record::decode(&mut &bytes[..]), Ok(Some((16383, record))));
        }
    }

    #[test]
    fn the_format_is_as_documented() {
        let put = b"\x18\0\0\0\xff\x3f\x01\x0f\x09\0\0\0\0\0\0\0\x03\0\0\0keyvalue";
        assert_eq!(encoded(RECORDS[0]), put);
    }

    #[test]
    fn a_damaged_record_is_refused_or_still_well_formed() {
        let mut rng = StdRng::seed_from_u64(1);
        for _ in 0..20_000 {
            let mut bytes = encoded(*RECORDS.choose(&mut rng).unwrap());
            *bytes.choose_mut(&mut rng).unwrap() = rng.random_range(0..40);
            if let Ok(Some((_, record))) = Record::decode(&mut &bytes[..]) {
                assert_eq!(Record::decode(&mut &encoded(record)[..]), Ok(Some((16383, record))));
            }
        }
    }
}
