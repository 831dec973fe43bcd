//! Delivers messages to the subscribers that one node knows of.

use std::cell::LazyCell;
use std::cmp::Reverse;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

use bytes::Bytes;
use parking_lot::RwLock;
use ringcache_base::glob;
use tokio::sync::Notify;

use crate::interest::Interest;
use crate::limits::Limits;
use crate::mailbox::{Message, Meter};
use crate::registry::{Audience, Registry};
use crate::{CloseReason, Event, Mailbox, Topic, TopicKind};

/// Publishing never waits for a subscriber and never locks a shard, so the hub may be called while a shard is locked.
pub struct Hub {
    pub(crate) limits: Limits,
    pub(crate) registry: RwLock<Registry>,
    pub(crate) interest: Interest,
    pub(crate) next_id: AtomicU64,
    pub(crate) subscription_bytes: AtomicUsize,
    pub(crate) queued_bytes: Meter,
    pub(crate) first_subscriber: Notify,
    has_published: AtomicBool,
    /// This mirrors the `max-pattern-cost` setting.
    pub pattern_cost: AtomicUsize,
    pub(crate) wants_changes: AtomicBool,
    pub(crate) wants_commands: AtomicBool,
    /// This is signalled for each slot that is flushed, while anyone wants changes.
    pub cleared: Notify,
}

impl Hub {
    pub fn new(max_memory: u64) -> Self {
        let limits = Limits::new(max_memory);
        Self {
            limits,
            registry: RwLock::default(),
            interest: Interest::new(2 * limits.subscription_bytes),
            next_id: AtomicU64::new(0),
            subscription_bytes: AtomicUsize::new(0),
            queued_bytes: Meter::default(),
            first_subscriber: Notify::new(),
            pattern_cost: ringcache_base::limits::Limits::DEFAULT.pattern_cost.into(),
            has_published: AtomicBool::new(false),
            wants_changes: AtomicBool::new(false),
            wants_commands: AtomicBool::new(false),
            cleared: Notify::new(),
        }
    }

    /// Returns how many subscriptions match, in the whole cluster.
    pub fn publish(&self, channel: &[u8], message: &[u8]) -> u64 {
        self.publish_as(TopicKind::Channel, channel, message)
    }

    /// Works like [`publish`](Self::publish), but the channel may be a sharded one.
    pub fn publish_as(&self, kind: TopicKind, channel: &[u8], payload: &[u8]) -> u64 {
        // A peer subscribes first and reads `has_published` afterwards. So it either gets this message or learns that
        // it may have missed one.
        if !self.has_published() {
            self.has_published.store(true, SeqCst);
        }
        if self.subscription_bytes.load(SeqCst) == 0 {
            return 0;
        }
        let registry = self.registry.read();
        let exact = registry.topics(kind).get_key_value(channel).map(|topic| (kind, topic));
        let patterns = registry.topics(TopicKind::Pattern).iter().take_while(|_| kind == TopicKind::Channel);
        let matching = patterns
            .filter(|(pattern, _)| glob::matches(pattern, channel, self.pattern_cost.load(SeqCst)) == Some(true));
        self.deliver(
            &registry,
            exact.into_iter().chain(matching.map(|topic| (TopicKind::Pattern, topic))),
            channel,
            payload,
        )
    }

    pub(crate) fn deliver<'r>(
        &self,
        registry: &Registry,
        topics: impl Iterator<Item = (TopicKind, (&'r Bytes, &'r Audience))>,
        channel: &[u8],
        payload: &[u8],
    ) -> u64 {
        let message = LazyCell::new(|| self.allocate_message(registry, channel, payload));
        let deliver = |(kind, (name, audience)): (TopicKind, (&Bytes, &Audience))| {
            for mailbox in audience.clients.values().chain(audience.peers()) {
                mailbox.push(Event::Message(Topic { kind, name: name.clone() }, Arc::clone(&message)));
            }
            audience.subscribers()
        };
        topics.map(deliver).sum()
    }

    /// Delivers a message that a peer has already matched to one topic. It goes to this node's clients only, never to
    /// other peers.
    pub(crate) fn relay(&self, kind: TopicKind, name: &[u8], channel: &[u8], payload: &[u8]) {
        let registry = self.registry.read();
        let Some((name, audience)) = registry.topics(kind).get_key_value(name) else { return };
        let message = self.allocate_message(&registry, channel, payload);
        for mailbox in audience.clients.values() {
            mailbox.push(Event::Message(Topic { kind, name: name.clone() }, message.clone()));
        }
    }

    /// Allocates a message. If the mailboxes are over their shared limit, it first closes those that are furthest
    /// behind.
    fn allocate_message(&self, registry: &Registry, channel: &[u8], payload: &[u8]) -> Arc<Message> {
        let is_full = || self.queued_bytes.load(Relaxed) > self.limits.queued_bytes;
        if is_full() {
            let backlogs = registry.members.values().map(|member| (member.mailbox.bytes(), &*member.mailbox));
            let mut behind: Vec<(usize, &Mailbox)> = backlogs.filter(|&(bytes, _)| bytes > 0).collect();
            behind.sort_unstable_by_key(|&(bytes, _)| Reverse(bytes));
            behind.into_iter().take_while(|_| is_full()).for_each(|(_, mailbox)| mailbox.close(CloseReason::TooSlow));
        }
        Message::new(channel, payload, &self.queued_bytes)
    }

    /// Tells each subscriber that has asked to hear of gaps that messages may have been lost.
    pub(crate) fn report_gap(&self) {
        let registry = self.registry.read();
        let members = registry.members.values().filter(|member| member.hears_of_gaps);
        members.for_each(|member| member.mailbox.push(Event::Missed));
    }

    /// Returns whether anything has ever been published on this node.
    pub fn has_published(&self) -> bool {
        self.has_published.load(SeqCst)
    }

    /// Returns the names that have a subscriber anywhere in the cluster.
    pub fn names(&self, kind: TopicKind) -> Vec<Bytes> {
        self.registry.read().topics(kind).keys().cloned().collect()
    }

    pub fn count_names(&self, kind: TopicKind) -> usize {
        self.registry.read().topics(kind).len()
    }

    /// Returns the number of the topic's subscribers in the whole cluster.
    pub fn count_subscribers(&self, kind: TopicKind, name: &[u8]) -> u64 {
        self.registry.read().topics(kind).get(name).map_or(0, Audience::subscribers)
    }

    /// Returns once anyone in the cluster has subscribed here. Until then the hub holds no memory.
    pub async fn await_first_subscriber(&self) {
        self.first_subscriber.notified().await;
    }

    pub fn used_bytes(&self) -> usize {
        self.subscription_bytes.load(Relaxed) + self.queued_bytes.load(Relaxed)
    }
}
