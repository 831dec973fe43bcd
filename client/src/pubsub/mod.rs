//! Publishing and subscribing.

mod call;
mod inbox;
mod message;
mod subscription;

use std::hash::{BuildHasher, RandomState};
use std::sync::LazyLock;

use ringcache_proto::SLOT_COUNT;

pub use self::message::{Message, Missed, Topic};
pub use self::subscription::Subscription;
use crate::args::Args;
use crate::{Client, Result};

/// A process publishes through the primary of one slot, since order is kept only among the messages of one node.
static HOME_SLOT: LazyLock<u16> = LazyLock::new(|| RandomState::new().hash_one(()) as u16 % SLOT_COUNT);

/// Publish and subscribe. Channels are shared with Redis clients, and belong to no database.
impl Client {
    /// Sends a message to whoever is subscribed now, on any node. Returns how many subscriptions matched.
    ///
    /// Messages that a process publishes one after another arrive in that order, except across a change of the
    /// cluster's nodes.
    pub async fn publish(&self, channel: impl AsRef<[u8]>, payload: impl AsRef<[u8]>) -> Result<u64> {
        self.publish_with(Args::write("PUBLISH").data(channel).data(payload)).await
    }

    /// As [`publish`](Self::publish), for the subscribers of [`Topic::sharded`] and Redis's `SSUBSCRIBE`.
    pub async fn publish_sharded(&self, channel: impl AsRef<[u8]>, payload: impl AsRef<[u8]>) -> Result<u64> {
        self.publish_with(Args::write("SPUBLISH").data(channel).data(payload)).await
    }

    /// Subscribes to channels, given by name, or to any [`Topic`]s. Whatever is published after this returns arrives.
    ///
    /// ```no_run
    /// use ringcache_client::{Missed, Topic};
    ///
    /// # async fn example(cache: ringcache_client::Client) -> Result<(), ringcache_client::Error> {
    /// let mut news = cache.subscribe(["news"]).await?;
    /// news.add([Topic::pattern("alerts.*")]).await?;
    /// loop {
    ///     match news.recv().await {
    ///         Ok(message) => println!("{:?}: {:?}", message.channel, message.payload),
    ///         Err(Missed) => println!("some messages may have been lost"),
    ///     }
    /// }
    /// # }
    /// ```
    pub async fn subscribe(&self, topics: impl IntoIterator<Item = impl Into<Topic>>) -> Result<Subscription> {
        let mut subscription = Subscription::new(self.clone());
        subscription.add(topics).await?;
        Ok(subscription)
    }

    async fn publish_with(&self, args: Args) -> Result<u64> {
        self.query(Args { slot: Some(*HOME_SLOT), ..args }).await
    }
}
