//! The handle on a consumer group.

use std::ops::RangeBounds;
use std::time::Duration;

use bytes::Bytes;

use super::entry::{ends, entries_read};
use super::{PendingEntry, Stream, StreamEntry, StreamId};
use crate::args::Args;
use crate::{Error, Result};

/// Shares a stream's entries among consumers. From [`Stream::group`].
///
/// Each entry is delivered to one consumer, and is *pending* until somebody acknowledges it. Most workers need only
/// [`consumer`](Self::consumer) and [`ack`](Self::ack).
#[derive(Clone, Debug)]
pub struct Group {
    pub(super) stream: Stream,
    name: Bytes,
}

impl Stream {
    /// The consumer group that has this name. It must be [created](Group::create) before it is used.
    pub fn group(&self, name: impl AsRef<[u8]>) -> Group {
        Group { stream: self.clone(), name: Bytes::copy_from_slice(name.as_ref()) }
    }
}

impl Group {
    /// Makes the group, and its stream if need be. It will deliver the entries after this id, so
    /// [`StreamId::ZERO`] means all. Returns false, and changes nothing, if the group exists.
    pub async fn create(&self, after: StreamId) -> Result<bool> {
        self.create_at(&after.to_string()).await
    }

    /// As [`create`](Self::create), but the group will deliver only the entries that are added from now on.
    pub async fn create_at_end(&self) -> Result<bool> {
        self.create_at("$").await
    }

    /// Makes the group go on with the entries after this id.
    pub async fn seek(&self, after: StreamId) -> Result<()> {
        self.stream.client.query(self.managing("SETID").number(after)).await
    }

    /// Removes the group with its pending entries, and returns whether it existed.
    pub async fn destroy(&self) -> Result<bool> {
        self.stream.client.query(self.managing("DESTROY")).await
    }

    /// Delivers up to `count` new entries to a consumer.
    pub async fn read(&self, consumer: impl AsRef<[u8]>, count: u64) -> Result<Vec<StreamEntry>> {
        self.deliver(consumer.as_ref(), count, None, |args| args).await
    }

    /// As [`read`](Self::read), but [waits](crate#waiting) for an entry.
    pub async fn read_timeout(
        &self,
        consumer: impl AsRef<[u8]>,
        count: u64,
        timeout: Duration,
    ) -> Result<Vec<StreamEntry>> {
        self.deliver(consumer.as_ref(), count, None, |args| args.block(timeout)).await
    }

    /// Marks entries as dealt with, and returns how many of them were pending.
    pub async fn ack(&self, ids: impl IntoIterator<Item = StreamId>) -> Result<u64> {
        self.stream.client.query_batch(self.named_in(Args::write("XACK")).batch(ids, Args::number)).await
    }

    /// Takes entries away from their consumers, so that any other can claim them at once. Returns how many of them were
    /// pending.
    pub async fn release(&self, ids: impl IntoIterator<Item = StreamId>) -> Result<u64> {
        let args = self.named_in(Args::write("XNACK")).word("FAIL").word("IDS");
        self.stream.client.query_batch(args.counted(ids, Args::number)).await
    }

    /// Hands a consumer those of these pending entries that have been released or have been idle for this long, and
    /// returns them.
    pub async fn claim(
        &self,
        consumer: impl AsRef<[u8]>,
        min_idle: Duration,
        ids: impl IntoIterator<Item = StreamId>,
    ) -> Result<Vec<StreamEntry>> {
        let args = self.named_in(Args::write("XCLAIM")).data(consumer).number(idle_ms(min_idle));
        self.stream.client.query_batch(args.batch(ids, Args::number)).await
    }

    /// Up to `count` of the pending entries that have these ids, oldest first.
    pub async fn pending(&self, ids: impl RangeBounds<StreamId>, count: u64) -> Result<Vec<PendingEntry>> {
        let [start, end] = ends(ids);
        self.stream.client.query(self.named_in(Args::read("XPENDING")).data(start).data(end).count(count)).await
    }

    /// Removes a consumer, and returns how many entries were pending for it. Those are never delivered again.
    pub async fn remove_consumer(&self, consumer: impl AsRef<[u8]>) -> Result<u64> {
        self.stream.client.query(self.managing("DELCONSUMER").data(consumer)).await
    }

    /// Delivers the consumer's pending entries after an id again, or else new entries. `options` adds any options.
    pub(super) async fn deliver(
        &self,
        consumer: &[u8],
        count: u64,
        pending_after: Option<StreamId>,
        options: impl FnOnce(Args) -> Args,
    ) -> Result<Vec<StreamEntry>> {
        // To a node, a count of zero means all.
        if count == 0 {
            return Ok(Vec::new());
        }
        let args = Args::write("XREADGROUP").word("GROUP").data(&self.name).data(consumer).word("COUNT").count(count);
        let position = pending_after.map_or_else(|| ">".into(), |id| id.to_string());
        entries_read(self.stream.client.call(options(args).word("STREAMS").key(&self.stream.key).data(position)).await?)
    }

    async fn create_at(&self, position: &str) -> Result<bool> {
        match self.stream.client.call(self.managing("CREATE").data(position).word("MKSTREAM")).await {
            Err(Error::Rejected(message)) if message.starts_with("BUSYGROUP") => Ok(false),
            outcome => outcome.map(|_| true),
        }
    }

    fn managing(&self, subcommand: &'static str) -> Args {
        self.named_in(Args::write("XGROUP").word(subcommand))
    }

    fn named_in(&self, args: Args) -> Args {
        args.key(&self.stream.key).data(&self.name)
    }
}

/// Returns an idle time in milliseconds, as far as a node can read it.
pub(super) fn idle_ms(idle: Duration) -> i64 {
    idle.as_millis().try_into().unwrap_or(i64::MAX)
}
