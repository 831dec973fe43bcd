//! Records who is subscribed to what: this node's own clients, and its peers on behalf of theirs.

use std::sync::Arc;

use bytes::Bytes;
use hashbrown::HashMap;
use ringcache_cluster::Incarnation;

use crate::{Mailbox, Topic, TopicKind};

pub(crate) type SubscriberId = u64;

#[derive(Default)]
pub(crate) struct Registry {
    topics: [HashMap<Bytes, Audience>; TopicKind::ALL.len()],
    pub(crate) members: HashMap<SubscriberId, Member>,
}

pub(crate) struct Member {
    pub(crate) mailbox: Arc<Mailbox>,
    pub(crate) peer: Option<Incarnation>,
    pub(crate) hears_of_gaps: bool,
}

/// Holds the subscribers of one topic. An audience is removed as soon as it is empty.
#[derive(Default)]
pub(crate) struct Audience {
    pub(crate) clients: HashMap<SubscriberId, Arc<Mailbox>>,
    /// Each peer is listed with the number of subscribers that it stands for.
    peers: Vec<(SubscriberId, Arc<Mailbox>, u32)>,
}

impl Audience {
    /// Returns the number of subscribers in the whole cluster.
    pub(crate) fn subscribers(&self) -> u64 {
        self.clients.len() as u64 + self.peers.iter().map(|&(.., count)| u64::from(count)).sum::<u64>()
    }

    pub(crate) fn peers(&self) -> impl Iterator<Item = &Arc<Mailbox>> {
        self.peers.iter().map(|(_, mailbox, _)| mailbox)
    }
}

impl Registry {
    pub(crate) fn topics(&self, kind: TopicKind) -> &HashMap<Bytes, Audience> {
        &self.topics[kind as usize]
    }

    /// Returns the topics that this node's own clients want.
    pub(crate) fn local_topics(&self) -> impl Iterator<Item = Topic> {
        TopicKind::ALL.into_iter().flat_map(|kind| {
            let wanted = self.topics(kind).iter().filter(|(_, audience)| !audience.clients.is_empty());
            wanted.map(move |(name, _)| Topic { kind, name: name.clone() })
        })
    }

    /// Sets how many subscribers of the topic a member stands for. For a client, that is one or none.
    pub(crate) fn set(&mut self, id: SubscriberId, topic: &Topic, count: u32) {
        let member = &self.members[&id];
        let topics = &mut self.topics[topic.kind as usize];
        let audience = topics.entry(topic.name.clone()).or_default();
        audience.clients.remove(&id);
        audience.peers.retain(|&(peer, ..)| peer != id);
        match (count, member.peer) {
            (0, _) => shrink_if_sparse(&mut audience.clients),
            (_, None) => drop(audience.clients.insert(id, member.mailbox.clone())),
            (_, Some(_)) => audience.peers.push((id, member.mailbox.clone(), count)),
        }
        if audience.subscribers() == 0 {
            topics.remove(&topic.name);
            shrink_if_sparse(topics);
        }
    }
}

/// Shrinks a table that is mostly empty. Publishing iterates over these tables, which takes time in proportion to their
/// capacity.
fn shrink_if_sparse<K: Eq + std::hash::Hash, V>(table: &mut HashMap<K, V>) {
    if table.capacity() > 8 * table.len().max(4) {
        table.shrink_to(2 * table.len());
    }
}
