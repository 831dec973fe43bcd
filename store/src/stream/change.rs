//! The changes to a stream, and their encoding within a [`Change`](crate::Change). Integers are little-endian.
//!
//! ```text
//! change           = type:u8 body
//!  1 create        =
//!  2 counters      = last:id entries_added:u64 max_deleted:id
//!  3 entry         = id names_len:u64 names values            as `fields.rs` encodes them
//!  4 delete        = id
//!  5 trim          = first:id last:id len:u64
//!  6 group         = group:u64 last:id entries_read:option name
//!  7 drop group    = group:u64
//!  8 consumer      = group:u64 consumer:u64 seen_ms:u64 active_ms:option name
//!  9 drop consumer = group:u64 consumer:u64
//! 10 pending       = group:u64 id consumer:u64 stamp:u64 deliveries:u64
//! 11 acknowledge   = group:u64 id
//! 12 drop pending  = group:u64 consumer:option first:id last:id len:u64
//! id               = ms:u64 sequence:u64
//! option           = u64                                      2^64 - 1 means none
//! ```

use bytes::Buf;

use super::{Activity, Counters, Fields, MAX_NAME_BYTES, Pending, Progress, StreamEntry, StreamId, varint};
use crate::Malformed;

const CREATE: u8 = 1;
const COUNTERS: u8 = 2;
const ENTRY: u8 = 3;
const DELETE: u8 = 4;
const TRIM: u8 = 5;
const GROUP: u8 = 6;
const DROP_GROUP: u8 = 7;
const CONSUMER: u8 = 8;
const DROP_CONSUMER: u8 = 9;
const PENDING: u8 = 10;
const ACKNOWLEDGE: u8 = 11;
const DROP_PENDING: u8 = 12;

const NONE: u64 = u64::MAX;

/// One effect on a stream. Groups and consumers are identified by their numbers. A `len` says how many items a range
/// had, which only tells a follower how much work to expect.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StreamChange<'a> {
    /// The key holds a stream, which is empty if it held none before. No other change creates one.
    Create,
    SetCounters(Counters),
    /// The stream has this entry. If its id is above the last id, it becomes the last id and counts as added.
    PutEntry(StreamEntry<'a>),
    /// The entry is gone, and the highest deleted id is at least its id.
    DeleteEntry(StreamId),
    /// The entries from `first` to `last`, both included, are gone.
    TrimEntries {
        first: StreamId,
        last: StreamId,
        len: u16,
    },
    /// The stream has this group, which has read this far.
    PutGroup {
        group: u64,
        name: &'a [u8],
        progress: Progress,
    },
    RemoveGroup {
        group: u64,
    },
    PutConsumer {
        group: u64,
        consumer: u64,
        name: &'a [u8],
        activity: Activity,
    },
    /// The consumer is gone, and so are its pending entries.
    RemoveConsumer {
        group: u64,
        consumer: u64,
    },
    PutPending {
        group: u64,
        pending: Pending,
    },
    /// The id is no longer pending in the group.
    Acknowledge {
        group: u64,
        id: StreamId,
    },
    /// The ids from `first` to `last`, both included, are no longer pending: those of one consumer, or else all.
    RemovePending {
        group: u64,
        consumer: Option<u64>,
        first: StreamId,
        last: StreamId,
        len: u16,
    },
}

impl<'a> StreamChange<'a> {
    /// Whether the change makes the stream or alters its entries. As in Redis, no other change breaks a `WATCH` or
    /// invalidates a client's copy.
    #[inline]
    pub fn alters_entries(self) -> bool {
        matches!(self, Self::Create | Self::PutEntry(_) | Self::DeleteEntry(_) | Self::TrimEntries { .. })
    }

    /// Returns roughly how much work it is to apply the change, in units of one element.
    #[inline]
    pub fn work(self) -> usize {
        match self {
            // Entries are trimmed a block at a time.
            Self::TrimEntries { len, .. } => 1 + usize::from(len) / 16,
            Self::RemovePending { len, .. } => 1 + usize::from(len),
            _ => 1,
        }
    }

    #[inline]
    pub(crate) fn encode(self, out: &mut Vec<u8>) {
        let mut write = |change_type: u8, numbers: &[u64], tails: &[&[u8]]| {
            out.reserve(1 + size_of_val(numbers) + tails.iter().map(|tail| tail.len()).sum::<usize>());
            out.push(change_type);
            numbers.iter().for_each(|number| out.extend(number.to_le_bytes()));
            tails.iter().for_each(|tail| out.extend_from_slice(tail));
        };
        match self {
            Self::Create => write(CREATE, &[], &[]),
            Self::SetCounters(Counters { last_id: last, entries_added, max_deleted_id: deleted }) => {
                write(COUNTERS, &[last.ms, last.sequence, entries_added, deleted.ms, deleted.sequence], &[])
            }
            Self::PutEntry(StreamEntry { id, fields: Fields { names, values } }) => {
                write(ENTRY, &[id.ms, id.sequence, names.len() as u64], &[names, values])
            }
            Self::DeleteEntry(id) => write(DELETE, &[id.ms, id.sequence], &[]),
            Self::TrimEntries { first, last, len } => {
                write(TRIM, &[first.ms, first.sequence, last.ms, last.sequence, len.into()], &[])
            }
            Self::PutGroup { group, name, progress: Progress { last_id, entries_read } } => {
                write(GROUP, &[group, last_id.ms, last_id.sequence, entries_read.unwrap_or(NONE)], &[name])
            }
            Self::RemoveGroup { group } => write(DROP_GROUP, &[group], &[]),
            Self::PutConsumer { group, consumer, name, activity: Activity { seen_ms, active_ms } } => {
                write(CONSUMER, &[group, consumer, seen_ms, active_ms.unwrap_or(NONE)], &[name])
            }
            Self::RemoveConsumer { group, consumer } => write(DROP_CONSUMER, &[group, consumer], &[]),
            Self::PutPending { group, pending: Pending { id, consumer, stamp, deliveries } } => {
                write(PENDING, &[group, id.ms, id.sequence, consumer, stamp, deliveries], &[])
            }
            Self::Acknowledge { group, id } => write(ACKNOWLEDGE, &[group, id.ms, id.sequence], &[]),
            Self::RemovePending { group, consumer, first, last, len } => {
                let consumer = consumer.unwrap_or(NONE);
                write(
                    DROP_PENDING,
                    &[group, consumer, first.ms, first.sequence, last.ms, last.sequence, len.into()],
                    &[],
                )
            }
        }
    }

    pub(crate) fn decode(body: &'a [u8]) -> Result<Self, Malformed> {
        let mut body = Body(body);
        Ok(match body.0.try_get_u8()? {
            CREATE => Self::Create,
            COUNTERS => Self::SetCounters(Counters {
                last_id: body.id()?,
                entries_added: body.number()?,
                max_deleted_id: body.id()?,
            }),
            ENTRY => {
                let (id, names_len) = (body.id()?, body.number()?);
                let names = varint::take(&mut body.0, names_len).ok_or(Malformed("an entry's names are cut short"))?;
                Self::PutEntry(StreamEntry { id, fields: Fields::checked(names, body.0)? })
            }
            DELETE => Self::DeleteEntry(body.id()?),
            TRIM => Self::TrimEntries { first: body.id()?, last: body.id()?, len: body.len()? },
            GROUP => Self::PutGroup {
                group: body.number()?,
                progress: Progress { last_id: body.id()?, entries_read: body.option()? },
                name: body.name()?,
            },
            DROP_GROUP => Self::RemoveGroup { group: body.number()? },
            CONSUMER => Self::PutConsumer {
                group: body.number()?,
                consumer: body.number()?,
                activity: Activity { seen_ms: body.number()?, active_ms: body.option()? },
                name: body.name()?,
            },
            DROP_CONSUMER => Self::RemoveConsumer { group: body.number()?, consumer: body.number()? },
            PENDING => Self::PutPending {
                group: body.number()?,
                pending: Pending {
                    id: body.id()?,
                    consumer: body.number()?,
                    stamp: body.number()?,
                    deliveries: body.number()?,
                },
            },
            ACKNOWLEDGE => Self::Acknowledge { group: body.number()?, id: body.id()? },
            DROP_PENDING => Self::RemovePending {
                group: body.number()?,
                consumer: body.option()?,
                first: body.id()?,
                last: body.id()?,
                len: body.len()?,
            },
            _ => return Err(Malformed("unknown type of change to a stream")),
        })
    }
}

/// The bytes of a change that have not been read yet.
struct Body<'a>(&'a [u8]);

impl<'a> Body<'a> {
    fn number(&mut self) -> Result<u64, Malformed> {
        Ok(self.0.try_get_u64_le()?)
    }

    fn option(&mut self) -> Result<Option<u64>, Malformed> {
        Ok(Some(self.number()?).filter(|&number| number != NONE))
    }

    fn id(&mut self) -> Result<StreamId, Malformed> {
        Ok(StreamId { ms: self.number()?, sequence: self.number()? })
    }

    fn len(&mut self) -> Result<u16, Malformed> {
        Ok(self.number()?.try_into().unwrap_or(u16::MAX))
    }

    fn name(&self) -> Result<&'a [u8], Malformed> {
        if self.0.len() <= MAX_NAME_BYTES { Ok(self.0) } else { Err(Malformed("a name is too long")) }
    }
}
