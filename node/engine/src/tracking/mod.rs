//! Tells clients when the keys that they have read change, so that they can keep copies.
//!
//! A front calls [`track`] *before* it runs the read, and sends the [`Inbox`](crate::observe::Inbox) *after* the read's
//! reply, or with it. A write that comes between the two steps then costs a needless invalidation, and none is ever
//! missed.
//!
//! A node that forwards a tracked read is itself a tracking client of the primary, and [relays](relay) what it hears.

mod broadcast;
#[cfg(test)]
mod tests;
mod upkeep;

use std::sync::Arc;

use ringcache_cluster::View;

use ringcache_proto::v1::Invalidation;
use ringcache_pubsub::Origin;

use crate::keyspace::Keyspace;
use crate::observe::Tracker;

pub use self::broadcast::Broadcast;
pub use self::upkeep::run_upkeep;

/// Notes that the tracker's client is about to read these keys. The caller holds no shard.
pub fn track<'k>(
    keyspace: &Keyspace,
    view: Option<&View>,
    tracker: &Arc<Tracker>,
    db: u8,
    keys: impl IntoIterator<Item = &'k [u8]>,
) {
    for bytes in keys {
        // Without a map the read cannot be recorded, so nothing would invalidate the client's copy. The client is
        // therefore told not to keep it.
        let Some(view) = view else { return tracker.invalidate_all() };
        let key = view.key(db, bytes);
        let epoch = view.map.slots.get(key.slot).epoch;
        keyspace.lock_slot(key.slot).sink.observers.readers.add(&key, epoch, tracker);
    }
}

/// Passes on what another node says about a key that this one has read there for its clients.
pub fn relay(keyspace: &Keyspace, view: &View, Invalidation { key, database, origin }: &Invalidation) {
    let key = view.key(*database as u8, key);
    keyspace.lock_slot(key.slot).sink.observers.readers.invalidate((&key).into(), Origin(*origin));
}

/// Tells whoever has read a key on another node to drop its copies, since that node's invalidations may have been lost.
pub fn forget_forwarded_reads(keyspace: &Keyspace) {
    for mut shard in keyspace.shards() {
        for (slot, _) in shard.sink.observers.readers.slots() {
            if !shard.leads(slot) {
                shard.sink.observers.readers.forget_slot(slot);
            }
        }
    }
}
