//! The handle on a stream.

use std::ops::RangeBounds;
use std::time::Duration;

use bytes::Bytes;

use super::entry::{ends, entries_read};
use super::{StreamEntry, StreamId};
use crate::args::Args;
use crate::{Client, Result};

/// Entries in the order in which they were added, under one key. From [`Client::stream`].
///
/// Reading an entry does not remove it. To share the entries among workers, use a [`group`](Self::group).
///
/// ```no_run
/// # use ringcache_client::Trim;
/// # async fn example(cache: ringcache_client::Client) -> Result<(), ringcache_client::Error> {
/// let readings = cache.stream("readings");
/// let id = readings.add_and_trim([("sensor", "7"), ("celsius", "21.5")], Trim::AboutMaxLen(100_000)).await?;
/// for entry in readings.range(..=id, 10).await? {
///     println!("{} {:?}", entry.id, entry.get("celsius"));
/// }
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug)]
pub struct Stream {
    pub(super) client: Client,
    pub(super) key: Bytes,
}

/// Says which of its newest entries a [`Stream`] keeps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Trim {
    /// It keeps at most this many.
    MaxLen(u64),
    /// It keeps this many and up to a hundred more, which is cheaper. One call removes at most 10,000.
    AboutMaxLen(u64),
    /// It keeps those from this id on.
    MinId(StreamId),
}

impl Client {
    /// The stream at this key.
    pub fn stream(&self, key: impl AsRef<[u8]>) -> Stream {
        Stream { client: self.clone(), key: Bytes::copy_from_slice(key.as_ref()) }
    }
}

impl Stream {
    /// Adds an entry, which must have at least one field, and returns its id.
    pub async fn add(
        &self,
        fields: impl IntoIterator<Item = (impl AsRef<[u8]>, impl AsRef<[u8]>)>,
    ) -> Result<StreamId> {
        self.client.query(with_fields(self.writing("XADD").word("*"), fields)).await
    }

    /// Adds an entry and trims the stream, in one step.
    pub async fn add_and_trim(
        &self,
        fields: impl IntoIterator<Item = (impl AsRef<[u8]>, impl AsRef<[u8]>)>,
        trim: Trim,
    ) -> Result<StreamId> {
        self.client.query(with_fields(trim.append_to(self.writing("XADD")).word("*"), fields)).await
    }

    /// Adds an entry under an id of the caller's choice. It is an error unless that is above every id so far.
    pub async fn add_with_id(
        &self,
        id: StreamId,
        fields: impl IntoIterator<Item = (impl AsRef<[u8]>, impl AsRef<[u8]>)>,
    ) -> Result<()> {
        self.client.query(with_fields(self.writing("XADD").number(id), fields)).await
    }

    /// How many entries there are.
    pub async fn len(&self) -> Result<u64> {
        self.client.query(Args::read("XLEN").key(&self.key)).await
    }

    /// Up to `count` of the entries that have these ids, oldest first.
    pub async fn range(&self, ids: impl RangeBounds<StreamId>, count: u64) -> Result<Vec<StreamEntry>> {
        let [start, end] = ends(ids);
        self.client.query(Args::read("XRANGE").key(&self.key).data(start).data(end).word("COUNT").count(count)).await
    }

    /// Up to `count` of the entries that have these ids, newest first.
    pub async fn rev_range(&self, ids: impl RangeBounds<StreamId>, count: u64) -> Result<Vec<StreamEntry>> {
        let [start, end] = ends(ids);
        self.client.query(Args::read("XREVRANGE").key(&self.key).data(end).data(start).word("COUNT").count(count)).await
    }

    /// Up to `count` of the entries that follow an id. If there are none yet, it [waits](crate#waiting) for one.
    pub async fn read_timeout(&self, after: StreamId, count: u64, timeout: Duration) -> Result<Vec<StreamEntry>> {
        // To a node, a count of zero means all.
        if count == 0 {
            return Ok(Vec::new());
        }
        let args = Args::repeatable("XREAD").word("COUNT").count(count).block(timeout);
        entries_read(self.client.call(args.word("STREAMS").key(&self.key).number(after)).await?)
    }

    /// Deletes entries, and returns how many of them there were.
    pub async fn remove(&self, ids: impl IntoIterator<Item = StreamId>) -> Result<u64> {
        self.client.query_batch(self.writing("XDEL").batch(ids, Args::number)).await
    }

    /// Deletes the oldest entries, and returns how many.
    pub async fn trim(&self, trim: Trim) -> Result<u64> {
        self.client.query(trim.append_to(self.writing("XTRIM"))).await
    }

    fn writing(&self, command: &'static str) -> Args {
        Args::write(command).key(&self.key)
    }
}

impl Trim {
    fn append_to(self, args: Args) -> Args {
        let capped = |len: u64| len.min(i64::MAX.unsigned_abs());
        match self {
            Self::MaxLen(len) => args.word("MAXLEN").number(capped(len)),
            Self::AboutMaxLen(len) => args.word("MAXLEN").word("~").number(capped(len)),
            Self::MinId(id) => args.word("MINID").number(id),
        }
    }
}

fn with_fields(args: Args, fields: impl IntoIterator<Item = (impl AsRef<[u8]>, impl AsRef<[u8]>)>) -> Args {
    args.batch(fields, |args, (name, value)| args.data(name).data(value))
}
