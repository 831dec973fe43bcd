//! Deleting many keys at once, and hearing of changes.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures_util::{Stream, StreamExt};

use crate::args::Args;
use crate::{Client, Result, Subscription, Topic};

/// What [`Invalidations`] yields.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Invalidation {
    /// This key was written, deleted or evicted, or has expired.
    Key(Bytes),
    /// Any key may have been: a database was flushed, or events were lost.
    Everything,
}

/// A stream of changes to keys, from [`Client::invalidations`]. As a [`Subscription`] does, it outlasts its node, never
/// ends, and must be read.
#[derive(Debug)]
#[must_use]
pub struct Invalidations {
    subscription: Subscription,
    database: u8,
}

/// Invalidation, across the cluster and within the selected database.
impl Client {
    /// Replaces the key's tags, and returns whether it exists. They stay until the key goes.
    pub async fn tag(&self, key: impl AsRef<[u8]>, tags: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Result<bool> {
        self.query(tags.into_iter().fold(Args::write("TAG").key(key), Args::data)).await
    }

    /// Deletes the keys that have the tag, and returns how many there were. Loads that would store one are voided too.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use ringcache_client::CacheOptions;
    /// # ringcache_testbed::run(async |cache| {
    /// let options = CacheOptions::new(Duration::from_secs(60)).tag("team:7");
    /// cache.set_value("user:1", "Ada", &options).await?;
    /// cache.set_value("user:2", "Grace", &options).await?;
    /// assert_eq!(cache.invalidate_tag("team:7").await?, 2);
    /// # Ok(()) });
    /// ```
    pub async fn invalidate_tag(&self, tag: impl AsRef<[u8]>) -> Result<u64> {
        self.query(Args::write("INVALIDATE.TAG").data(tag)).await
    }

    /// The same for the keys that start with a prefix, except locks. It looks at every key, so prefer tags on a large
    /// cache.
    pub async fn invalidate_prefix(&self, prefix: impl AsRef<[u8]>) -> Result<u64> {
        self.query(Args::write("INVALIDATE.PREFIX").data(prefix)).await
    }

    /// Follows the changes to keys that start with a prefix, whoever makes them. Each one after this returns arrives.
    pub async fn invalidations(&self, prefix: impl AsRef<[u8]>) -> Result<Invalidations> {
        let subscription = self.subscribe([Topic::Changes(Bytes::copy_from_slice(prefix.as_ref()))]).await?;
        Ok(Invalidations { subscription, database: self.database })
    }
}

impl Invalidations {
    /// Waits for the next. Nothing is lost if the wait is cancelled.
    pub async fn recv(&mut self) -> Invalidation {
        self.next().await.unwrap_or(Invalidation::Everything)
    }
}

impl Stream for Invalidations {
    type Item = Invalidation;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Invalidation>> {
        loop {
            let message = ready!(self.subscription.poll_next_unpin(context)).and_then(Result::ok);
            match message.and_then(|message| Some((*message.payload.first()?, message.channel))) {
                Some((database, key)) if database == self.database => return Poll::Ready(Some(Invalidation::Key(key))),
                Some(_) => {}
                None => return Poll::Ready(Some(Invalidation::Everything)),
            }
        }
    }
}
