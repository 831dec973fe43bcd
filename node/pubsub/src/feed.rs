//! Implements this node's end of a feed: it tells a peer what this node's clients want, and delivers what is published
//! there.

use ringcache_cluster::Incarnation;
use ringcache_proto::v1::feed_request::Count;
use ringcache_proto::v1::subscription_event::Kind::{Confirmation, Message, Missed};
use ringcache_proto::v1::{FeedRequest, SubscribeResponse};

use crate::{Hub, Topic, TopicKind};

/// Holds the state of the feed from one peer. The caller owns the stream and does the I/O.
pub struct Feed<'a> {
    hub: &'a Hub,
    peer: Incarnation,
    /// The requests so far have told the peer of every change up to this one. It is `None` while more topics remain to
    /// be sent.
    announced: Option<u64>,
}

impl Hub {
    /// Returns once a client of this node has subscribed to anything, so that feeds are needed.
    pub async fn await_first_subscription(&self) {
        self.interest.await_change_after(0).await;
    }

    pub fn feed_from(&self, peer: Incarnation) -> Feed<'_> {
        Feed { hub: self, peer, announced: None }
    }
}

impl Feed<'_> {
    /// Starts a new stream, on which the peer will be told of every subscription.
    pub fn open(&mut self) {
        self.announced = None;
        self.hub.interest.open(self.peer, || self.hub.registry.read().local_topics().collect());
    }

    /// Notes that the stream has ended. Returns whether messages may have been lost, in which case the subscribers have
    /// been told.
    pub fn close(&self, is_peer_down: bool) -> bool {
        let has_gap = self.hub.interest.close(self.peer) || is_peer_down;
        if has_gap {
            self.hub.report_gap();
        }
        has_gap
    }

    /// Drops the state of a peer that has left the cluster.
    pub fn forget(self) {
        self.hub.interest.forget(self.peer);
    }

    /// Waits for changed subscriptions, and returns the request that announces them. Returns `None` if the peer has
    /// fallen so far behind that the stream must start again.
    pub async fn next_request(&mut self) -> Option<FeedRequest> {
        if let Some(change) = self.announced {
            self.hub.interest.await_change_after(change).await;
        }
        let next = self.hub.interest.take(self.peer)?;
        let count = |topic: Topic| {
            let registry = self.hub.registry.read();
            let clients = registry.topics(topic.kind).get(&topic.name).map_or(0, |audience| audience.clients.len());
            Count { topic: Some(topic.into()), subscribers: clients as u32 }
        };
        let counts: Vec<Count> = next.topics.into_iter().map(count).collect();
        self.announced = next.completes;
        Some(FeedRequest { counts, id: next.completes.unwrap_or(0), ..Default::default() })
    }

    /// Delivers what the peer has sent to this node's subscribers.
    pub fn receive(&self, response: SubscribeResponse) {
        let hub = self.hub;
        for event in response.events {
            match event.kind {
                Some(Message(message)) => {
                    let topic = message.topic.unwrap_or_default();
                    if let Ok(kind) = TopicKind::try_from(topic.kind) {
                        hub.relay(kind, &topic.name, &message.channel, &message.payload);
                    }
                }
                Some(Confirmation(confirmation)) if hub.interest.confirm(self.peer, confirmation.id) => {
                    hub.report_gap()
                }
                Some(Missed(_)) => hub.report_gap(),
                _ => {}
            }
        }
    }
}
