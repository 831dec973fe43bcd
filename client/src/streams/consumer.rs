//! A consumer of a group, as an endless stream of the entries that are delivered to it.

use std::collections::VecDeque;
use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;

use super::group::idle_ms;
use super::{Group, StreamEntry, StreamId};
use crate::args::Args;
use crate::{Error, Result};

const DEFAULT_BATCH: u64 = 16;
/// A wait for entries lasts from the first of these times to the second, and is then repeated.
const SHORTEST_WAIT: Duration = Duration::from_millis(100);
const LONGEST_WAIT: Duration = Duration::from_secs(30);
/// The next read comes this long after one that failed, so that a loop that ignores errors does not spin.
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);

/// The entries that a [`Group`] delivers to one consumer, as a `Stream` that never ends. From [`Group::consumer`].
///
/// It starts with the entries that are still pending under its name, so a worker that restarts finishes its earlier work.
/// Then it waits for new ones. If a reply is lost, as in a failover, it fetches the entries that the reply had. After an
/// error it can be polled again.
///
/// ```no_run
/// # use std::time::Duration;
/// # use ringcache_client::StreamId;
/// use futures_util::TryStreamExt;
///
/// # async fn example(cache: ringcache_client::Client) -> Result<(), ringcache_client::Error> {
/// let workers = cache.stream("jobs").group("workers");
/// workers.create(StreamId::ZERO).await?;
/// let mut jobs = workers.consumer("worker-1").claim_after(Duration::from_secs(60));
/// while let Some(job) = jobs.try_next().await? {
///     println!("{:?}", job.get("image"));
///     workers.ack([job.id]).await?;
/// }
/// # Ok(())
/// # }
/// ```
#[must_use = "a consumer reads nothing unless it is polled"]
pub struct Consumer {
    group: Group,
    name: Bytes,
    batch: u64,
    claim_idle: Option<Duration>,
    /// The highest id that has been delivered.
    newest: StreamId,
    /// Whether entries above `newest` may be pending for this consumer.
    may_have_missed: bool,
    has_failed: bool,
    delivered: VecDeque<StreamEntry>,
    /// The read in progress is kept here, so that giving up on one `next` loses nothing.
    reading: Option<BoxFuture<'static, Result<Vec<StreamEntry>>>>,
}

impl Group {
    /// Reads the group's entries under this name, which no other running worker should have.
    pub fn consumer(&self, name: impl AsRef<[u8]>) -> Consumer {
        Consumer {
            group: self.clone(),
            name: Bytes::copy_from_slice(name.as_ref()),
            batch: DEFAULT_BATCH,
            claim_idle: None,
            newest: StreamId::ZERO,
            may_have_missed: true,
            has_failed: false,
            delivered: VecDeque::new(),
            reading: None,
        }
    }
}

impl Consumer {
    /// Sets how many entries are fetched at once, which is 16 by default. All of them are pending from then on.
    pub fn batch(self, count: u64) -> Self {
        Self { batch: count.max(1), ..self }
    }

    /// Also takes over the group's entries that have been released, or have been pending for this long, as those of a
    /// worker that died have. The time should be more than a whole batch takes to deal with.
    pub fn claim_after(self, idle: Duration) -> Self {
        Self { claim_idle: Some(idle), ..self }
    }

    fn read(&self) -> impl Future<Output = Result<Vec<StreamEntry>>> + use<> {
        let (group, name) = (self.group.clone(), self.name.clone());
        let Self { batch, claim_idle, has_failed, .. } = *self;
        let pending_after = self.may_have_missed.then_some(self.newest);
        let options = move |args: Args| match (pending_after, claim_idle) {
            (Some(_), _) => args,
            (None, None) => args.block(LONGEST_WAIT).reporting_cut_off(),
            (None, Some(idle)) => {
                let args = args.word("CLAIM").number(idle_ms(idle));
                args.block(idle.clamp(SHORTEST_WAIT, LONGEST_WAIT)).reporting_cut_off()
            }
        };
        async move {
            if has_failed {
                tokio::time::sleep(PAUSE_AFTER_ERROR).await;
            }
            group.deliver(&name, batch, pending_after, options).await
        }
    }

    /// Takes in the outcome of a read. Returns its error, unless fetching the pending entries makes up for it.
    fn finish_read(&mut self, outcome: Result<Vec<StreamEntry>>) -> Result<()> {
        self.has_failed = outcome.is_err();
        match outcome {
            Ok(entries) => {
                self.may_have_missed &= !entries.is_empty();
                self.newest = entries.iter().map(|entry| entry.id).fold(self.newest, StreamId::max);
                self.delivered = entries.into();
            }
            Err(Error::Timeout | Error::OutcomeUnknown(_)) if !self.may_have_missed => self.may_have_missed = true,
            Err(error) => return Err(error),
        }
        Ok(())
    }
}

impl futures_util::Stream for Consumer {
    type Item = Result<StreamEntry>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        loop {
            if let Some(entry) = self.delivered.pop_front() {
                return Poll::Ready(Some(Ok(entry)));
            }
            let reading = self.reading.take().unwrap_or_else(|| Box::pin(self.read()));
            let outcome = ready!(self.reading.insert(reading).as_mut().poll(context));
            self.reading = None;
            self.finish_read(outcome)?;
        }
    }
}

impl fmt::Debug for Consumer {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Consumer").field("group", &self.group).field("name", &self.name).finish_non_exhaustive()
    }
}
