//! The entries of a stream and their ids, and how they are read from replies.

use std::fmt;
use std::ops::{Bound, RangeBounds};
use std::str::FromStr;
use std::time::Duration;

use bytes::Bytes;

use crate::decode::{Decode, pairs_in_turn};
use crate::{Error, Result, Value};

/// The id of an entry in a [`Stream`](crate::Stream). It is written `ms-sequence`, and rises with every entry.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub struct StreamId {
    /// The Unix time in milliseconds at which the entry was added, unless its id was chosen by the caller.
    pub ms: u64,
    /// Tells apart the entries of one millisecond.
    pub sequence: u64,
}

/// An entry of a [`Stream`](crate::Stream).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct StreamEntry {
    /// The entry's id.
    pub id: StreamId,
    /// The names and values, in the order in which they were given. There are none if the entry was deleted while it
    /// was pending.
    pub fields: Vec<(Bytes, Bytes)>,
}

/// An entry that a [`Group`](crate::Group) has delivered, and that nobody has acknowledged yet.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct PendingEntry {
    /// The entry's id.
    pub id: StreamId,
    /// The consumer that has the entry, or `None` if the entry has been released.
    pub consumer: Option<Bytes>,
    /// The time since the last delivery, which is zero for a released entry.
    pub idle: Duration,
    /// How often the entry has been delivered.
    pub deliveries: u64,
}

impl StreamId {
    /// This id is below that of every entry.
    pub const ZERO: Self = Self::new(0, 0);

    /// Makes the id `ms-sequence`.
    pub const fn new(ms: u64, sequence: u64) -> Self {
        Self { ms, sequence }
    }
}

impl fmt::Display for StreamId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}-{}", self.ms, self.sequence)
    }
}

impl FromStr for StreamId {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let id =
            text.split_once('-').and_then(|(ms, sequence)| Some(Self::new(ms.parse().ok()?, sequence.parse().ok()?)));
        id.ok_or_else(|| Error::Encoding(format!("{text:?} is not the id of an entry, such as 1700000000000-0")))
    }
}

impl StreamEntry {
    /// Returns the value of the first field that has this name.
    pub fn get(&self, name: impl AsRef<[u8]>) -> Option<&Bytes> {
        self.fields.iter().find(|(other, _)| other == name.as_ref()).map(|(_, value)| value)
    }
}

/// Returns the words for the lower and the upper end of a range of ids.
pub(super) fn ends(ids: impl RangeBounds<StreamId>) -> [String; 2] {
    [(ids.start_bound(), "-"), (ids.end_bound(), "+")].map(|(bound, unbounded)| match bound {
        Bound::Included(id) => id.to_string(),
        Bound::Excluded(id) => format!("({id}"),
        Bound::Unbounded => unbounded.into(),
    })
}

/// Reads the reply of `XREAD` or `XREADGROUP` for one stream.
pub(super) fn entries_read(reply: Value) -> Result<Vec<StreamEntry>> {
    let mut streams: Vec<(Bytes, Vec<StreamEntry>)> = reply.decode()?;
    Ok(streams.pop().map(|(_, entries)| entries).unwrap_or_default())
}

impl Decode for StreamId {
    fn decode(value: Value) -> Result<Self> {
        let id = match &value {
            Value::Data(text) => str::from_utf8(text).ok().and_then(|text| text.parse().ok()),
            _ => None,
        };
        id.ok_or_else(|| value.unexpected("the id of an entry"))
    }
}

/// A read with `CLAIM` gives two figures after the fields, which are left out.
impl Decode for StreamEntry {
    fn decode(value: Value) -> Result<Self> {
        let mut items: Vec<Value> = value.decode()?;
        items.truncate(2);
        let (id, fields) = Value::Array(items).decode()?;
        Ok(Self { id, fields: pairs_in_turn(fields)? })
    }
}

impl Decode for PendingEntry {
    fn decode(value: Value) -> Result<Self> {
        let (id, consumer, idle_ms, deliveries): (StreamId, Bytes, i64, u64) = value.decode()?;
        // A released entry has an idle time of -1.
        let idle = u64::try_from(idle_ms).ok().map(Duration::from_millis);
        Ok(Self { id, consumer: idle.map(|_| consumer), idle: idle.unwrap_or_default(), deliveries })
    }
}
