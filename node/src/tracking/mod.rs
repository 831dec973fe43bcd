//! Tells clients when the keys that they have read change, so that they can keep copies.
//!
//! A front calls [`track`] *before* it runs the read, and sends the [`Inbox`] *after* the read's reply, or with it. A
//! write that comes between the two steps then costs a needless invalidation, and none is ever missed.
//!
//! A node that forwards a tracked read is itself a tracking client of the primary, and [relays](Relay) what it hears.

mod broadcast;
mod inbox;
mod tracker;

use std::sync::{Arc, Weak};

use ringcache_client::internal::Listener;
use ringcache_proto::slot_of;
use ringcache_proto::v1::Invalidation;

use crate::command::Spec;
use crate::node::Node;

pub(crate) use self::broadcast::Broadcast;
pub(crate) use self::inbox::{Inbox, Inboxes, Mail};
pub(crate) use self::tracker::{Origin, Reader, Tracker};

/// Tracks the keys of a command. The caller holds no shard.
pub(crate) fn track(node: &Node, tracker: &Arc<Tracker>, db: u8, spec: &Spec, args: &[impl AsRef<[u8]>]) {
    let view = node.view.load();
    for bytes in spec.keys.indexes(args).map(|index| args[index].as_ref()) {
        // The read will be held until there is a map, and its copy would have nothing to invalidate it.
        let Some(view) = &*view else { return tracker.invalidate_all() };
        let key = view.hasher.key(slot_of(bytes), db, bytes);
        let epoch = view.map.slots.get(key.slot).epoch;
        node.replicator.keyspace.lock_slot(key.slot).sink.observers.readers.add(&key, epoch, tracker);
    }
}

/// Passes on what other nodes say about the keys that this one has read for its clients.
#[derive(Debug)]
pub(crate) struct Relay(pub(crate) Weak<Node>);

impl Listener for Relay {
    fn invalidate(&self, Invalidation { key, database, origin }: &Invalidation) {
        let Some((view, node)) = self.0.upgrade().and_then(|node| Some((node.view()?, node))) else { return };
        let key = view.hasher.key(slot_of(key), *database as u8, key);
        node.replicator.keyspace.lock_slot(key.slot).sink.observers.readers.invalidate((&key).into(), Origin(*origin));
    }

    fn invalidate_all(&self) {
        let Some(node) = self.0.upgrade() else { return };
        for mut shard in node.replicator.keyspace.shards() {
            for (slot, _) in shard.sink.observers.readers.slots() {
                if !shard.leads(slot) {
                    shard.sink.observers.readers.forget_slot(slot);
                }
            }
        }
    }
}
