//! Manages one connection's subscriptions.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use bytes::Bytes;
use hashbrown::HashSet;
use ringcache_base::glob::MAX_PATTERN_BYTES;
use ringcache_base::{Error, Result};
use ringcache_cluster::{Incarnation, Views};

use crate::limits::{MAX_CHANNEL_BYTES, MAX_PATTERNS, MAX_SUBSCRIPTIONS};
use crate::registry::{Member, SubscriberId};
use crate::{CloseReason, Hub, Mailbox, Topic, TopicKind};

/// A subscriber is a client of this node, or a peer on behalf of its clients. Dropping it ends its subscriptions.
pub struct Subscriber {
    hub: Arc<Hub>,
    id: SubscriberId,
    is_peer: bool,
    pub mailbox: Arc<Mailbox>,
    names: [HashSet<Bytes>; TopicKind::ALL.len()],
    /// This is the number of the subscriber's latest change, if the other nodes may not know of it yet.
    unconfirmed: Option<u64>,
}

impl Subscriber {
    /// Registers a subscriber. If it is a peer, that peer's earlier subscriber is closed, since the old connection may
    /// be dead without this node knowing.
    pub fn new(hub: &Arc<Hub>, peer: Option<Incarnation>) -> Self {
        let id = hub.next_id.fetch_add(1, Relaxed);
        let mailbox = Arc::new(Mailbox::new(hub.limits.mailbox_bytes, hub.queued_bytes.clone()));
        let members = &mut hub.registry.write().members;
        if peer.is_some() {
            let earlier = members.values().filter(|member| member.peer == peer);
            earlier.for_each(|member| member.mailbox.close(CloseReason::Ended));
        }
        members.insert(id, Member { mailbox: mailbox.clone(), peer, hears_of_gaps: false });
        hub.first_subscriber.notify_one();
        Self { hub: hub.clone(), id, is_peer: peer.is_some(), mailbox, names: Default::default(), unconfirmed: None }
    }

    pub fn names(&self, kind: TopicKind) -> &HashSet<Bytes> {
        &self.names[kind as usize]
    }

    pub fn topic_count(&self) -> usize {
        self.names.iter().map(HashSet::len).sum()
    }

    /// Checks that all these topics may be added within the limits.
    pub fn check(&self, topics: &[Topic]) -> Result {
        let new = || topics.iter().filter(|topic| !self.names(topic.kind).contains(&topic.name));
        let refuse = |what: String| Err(Error::rejected(format!("ERR {what}")));
        // Several nodes can admit subscriptions at the same moment, and together exceed a limit that each of them
        // keeps. So a peer's subscriptions get twice the limit.
        let limit_factor = if self.is_peer { 2 } else { 1 };
        if new().any(|topic| topic.name.len() > MAX_CHANNEL_BYTES) {
            return refuse(format!("a subscription's name is over the limit of {MAX_CHANNEL_BYTES} bytes"));
        }
        let patterns = || new().filter(|topic| topic.kind.is_searched());
        if patterns().any(|topic| topic.name.len() > MAX_PATTERN_BYTES) {
            return refuse(format!("a pattern is over the limit of {MAX_PATTERN_BYTES} bytes"));
        }
        if !self.is_peer && self.topic_count() + new().count() > MAX_SUBSCRIPTIONS {
            return refuse(format!("a connection has at most {MAX_SUBSCRIPTIONS} subscriptions"));
        }
        let registry = self.hub.registry.read();
        let known = registry.topics(TopicKind::Pattern).len() + registry.topics(TopicKind::Changes).len();
        let unknown = patterns().filter(|topic| !registry.topics(topic.kind).contains_key(&topic.name)).count();
        if unknown > 0 && known + unknown > limit_factor * MAX_PATTERNS {
            return refuse(format!("a cluster has at most {MAX_PATTERNS} different patterns"));
        }
        let bytes: usize = new().map(Topic::cost).sum();
        if bytes > 0
            && self.hub.subscription_bytes.load(Relaxed) + bytes > limit_factor * self.hub.limits.subscription_bytes
        {
            return refuse("subscriptions would take more than an eighth of this node's --max-memory".into());
        }
        Ok(())
    }

    /// Subscribes to a topic, which must have passed [`check`](Self::check).
    pub fn add(&mut self, topic: &Topic) {
        self.set(topic, 1);
    }

    /// Unsubscribes from a topic. Messages that are already in the mailbox stay there.
    pub fn remove(&mut self, topic: &Topic) {
        self.set(topic, 0);
    }

    /// Sets how many subscribers of the topic this one stands for.
    pub fn set(&mut self, topic: &Topic, count: u32) {
        let (hub, names) = (&self.hub, &mut self.names[topic.kind as usize]);
        if count > 0 && names.insert(topic.name.clone()) {
            hub.subscription_bytes.fetch_add(topic.cost(), SeqCst);
        } else if count == 0 && names.remove(&topic.name) {
            hub.subscription_bytes.fetch_sub(topic.cost(), SeqCst);
        } else if !self.is_peer {
            return;
        }
        let mut registry = hub.registry.write();
        registry.set(self.id, topic, count);
        hub.wants_changes.store(!registry.topics(TopicKind::Changes).is_empty(), SeqCst);
        hub.wants_commands.store(!registry.topics(TopicKind::Commands).is_empty(), SeqCst);
        drop(registry);
        if !self.is_peer {
            self.unconfirmed = Some(hub.interest.note_change(topic));
        }
    }

    pub fn clear(&mut self) {
        for kind in TopicKind::ALL {
            for name in self.names(kind).clone() {
                self.remove(&Topic { kind, name });
            }
        }
    }

    /// Waits, for a bounded time, until every node that is up knows of this subscriber's changes.
    pub async fn confirm(&mut self, views: &Views) {
        if let Some(change) = self.unconfirmed.take() {
            self.hub.interest.await_peers(views, change).await;
        }
    }

    /// From now on, the mailbox also gets [`Missed`](crate::Event::Missed).
    pub fn enable_gap_events(&self) {
        self.hub.registry.write().members.entry(self.id).and_modify(|member| member.hears_of_gaps = true);
    }
}

impl Drop for Subscriber {
    fn drop(&mut self) {
        self.clear();
        self.hub.registry.write().members.remove(&self.id);
        self.mailbox.close(CloseReason::Ended);
    }
}

impl std::fmt::Debug for Subscriber {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_struct("Subscriber").field("names", &self.names).finish_non_exhaustive()
    }
}
