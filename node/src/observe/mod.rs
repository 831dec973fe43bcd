//! Those who want to know when a key changes: watchers, blocked clients and keyspace notifications.
//!
//! They are fed by a shard's change stream, under its lock, so no command has code for them.

mod events;
mod waiters;
mod watches;

use std::sync::Arc;

use ringcache_store::{Change, Key, KeyHasher, Kind};

pub(crate) use self::events::EventClasses;
use self::events::Events;
pub(crate) use self::waiters::{Turn, Waiters};
pub(crate) use self::watches::Watches;
use crate::cluster::ClusterMap;
use crate::pubsub::Hub;

#[derive(Default)]
pub(crate) struct Observers {
    hasher: KeyHasher,
    pub(crate) watches: Watches,
    pub(crate) waiters: Waiters,
    /// `None` while notifications are off.
    events: Option<Events>,
}

/// Stands for a key, in a fixed size. If two keys ever shared one, a change to either would count for both.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct KeyId {
    pub(crate) slot: u16,
    db: u8,
    hash: u64,
}

impl From<&Key<'_>> for KeyId {
    fn from(key: &Key<'_>) -> Self {
        Self { slot: key.slot, db: key.db, hash: key.hash }
    }
}

impl Observers {
    pub(crate) fn configure(&mut self, map: &ClusterMap, hub: &Arc<Hub>) {
        let classes = map.settings.keyspace_events;
        self.hasher = KeyHasher { seed: map.hash_seed };
        self.events = classes.is_on().then(|| Events::new(hub.clone(), classes));
    }

    /// Says that another command begins, and what notifications are to call its changes.
    #[inline]
    pub(crate) fn begin_command(&mut self, event: &'static str) {
        self.events.iter_mut().for_each(Events::begin_command);
        self.name_changes(event);
    }

    #[inline]
    pub(crate) fn name_changes(&mut self, event: &'static str) {
        self.events.iter_mut().for_each(|events| events.event = event);
    }

    /// Sends a notification that no change stands for, about one kind of value or about any.
    pub(crate) fn announce(&self, kind: Option<Kind>, event: &str, key: &Key<'_>) {
        self.events.as_ref().inspect(|events| events.announce(kind, event, key));
    }

    #[inline]
    pub(crate) fn is_idle(&self) -> bool {
        self.watches.is_empty() && self.waiters.is_empty() && self.events.is_none()
    }

    /// A change to a slot that this node leads.
    pub(crate) fn observe(&mut self, slot: u16, change: Change<'_>) {
        let (db, key) = match change {
            Change::Clear { db } => return self.watches.clear(slot, db),
            // These leave the value as it was, and a read can cause one.
            Change::Renew { .. } | Change::Retain { .. } => return,
            Change::Put { db, key, .. }
            | Change::Patch { db, key, .. }
            | Change::PutElement { db, key, .. }
            | Change::RemoveElement { db, key, .. }
            | Change::Deadline { db, key, .. }
            | Change::Rename { db, key, .. }
            | Change::Remove { db, key, .. } => (db, key),
        };
        let key = self.hasher.key(slot, db, key);
        self.watches.touch((&key).into());
        match change {
            Change::PutElement { kind, .. } => self.waiters.wake_one((&key).into(), kind),
            Change::Rename { to_db, to, .. } => {
                let to = KeyId::from(&self.hasher.key(slot, to_db, to));
                self.watches.touch(to);
                self.waiters.wake_all(to);
            }
            _ => {}
        }
        if let Some(events) = &mut self.events {
            events.observe(&key, change);
        }
    }
}
