//! Serves everything that must know when a key changes: watchers, blocked clients, loaders, clients with a copy of it,
//! and keyspace notifications.
//!
//! A shard's change stream feeds these observers under the shard's lock, so commands need no code for them.

mod events;
mod fill_leases;
mod heat;
mod inbox;
mod locality;
mod readers;
mod tracker;
mod waiters;
mod watches;

use std::ops::RangeInclusive;
use std::sync::Arc;

use ringcache_cluster::ClusterMap;
use ringcache_pubsub::{Hub, Origin};
use ringcache_store::stream::StreamChange;
use ringcache_store::{Cause, Change, Key, KeyHasher, Kind};

use self::events::Events;

pub use self::fill_leases::{FillLease, FillLeases};
pub use self::heat::{HotKey, HotKeySketch, SAMPLE_WEIGHT};
pub use self::inbox::{Inbox, Inboxes, PendingInvalidations};
pub use self::locality::{DISTANCE_BOUNDS, Distances, Locality};
pub use self::readers::Readers;
pub use self::tracker::Tracker;
pub use self::waiters::{Queue, Turn, Waiters, WakeCondition};
pub use self::watches::Watches;

/// Tracked keys, and leases, may each take one part in this many of a shard's memory.
const READERS_SHARE: usize = 32;
const LEASES_SHARE: usize = 32;

#[derive(Default)]
pub struct Observers {
    hasher: KeyHasher,
    /// This client sent the running command.
    pub origin: Origin,
    /// A change to this key was the last one published. It is remembered so that a command that changes many elements
    /// of a key publishes only once.
    last_published: Option<KeyId>,
    hub: Option<Arc<Hub>>,
    pub watches: Watches,
    pub waiters: Waiters,
    pub leases: FillLeases,
    pub readers: Readers,
    pub heat: HotKeySketch,
    pub locality: Locality,
    /// This is `None` while notifications are off.
    events: Option<Events>,
}

/// Identifies a key by its hash, in a fixed size. If two keys ever shared an id, a change to either would count for
/// both.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct KeyId {
    pub slot: u16,
    pub db: u8,
    hash: u64,
}

impl KeyId {
    fn all_of(slot: u16, db: u8) -> RangeInclusive<Self> {
        Self { slot, db, hash: 0 }..=Self { slot, db, hash: u64::MAX }
    }
}

impl From<&Key<'_>> for KeyId {
    fn from(key: &Key<'_>) -> Self {
        Self { slot: key.slot, db: key.db, hash: key.hash }
    }
}

impl Observers {
    pub fn new(shard_count: usize) -> Self {
        let mut observers = Self::default();
        observers.locality.shard_count = shard_count as u64;
        observers
    }

    pub fn configure(&mut self, map: &ClusterMap, hub: &Arc<Hub>, shard_bytes: usize) {
        let classes = map.settings.keyspace_events;
        self.hasher = KeyHasher { seed: map.hash_seed };
        self.events = classes.is_on().then(|| Events::new(hub.clone(), classes));
        self.hub = Some(hub.clone());
        hub.pattern_cost.store(map.settings.limits.pattern_cost, std::sync::atomic::Ordering::Relaxed);
        self.readers.max_bytes = shard_bytes / READERS_SHARE;
        self.leases.max_bytes = shard_bytes / LEASES_SHARE;
    }

    /// Begins a command. Keyspace notifications report its changes under the name `event`.
    #[inline]
    pub fn begin_command(&mut self, event: &'static str) {
        self.last_published = None;
        if let Some(events) = &mut self.events {
            events.begin_command();
        }
        self.name_changes(event);
    }

    #[inline]
    pub fn name_changes(&mut self, event: &'static str) {
        if let Some(events) = &mut self.events {
            events.event = event;
        }
    }

    /// Sends a keyspace notification that corresponds to no change. `kind` selects its class, which is the generic one
    /// for `None`.
    pub fn announce(&self, kind: Option<Kind>, event: &str, key: &Key<'_>) {
        if let Some(events) = &self.events {
            events.announce(kind, event, key);
        }
    }

    #[inline]
    pub fn is_idle(&self) -> bool {
        let has_tables = !(self.watches.is_empty() && self.waiters.is_empty() && self.readers.is_empty());
        !has_tables && self.leases.is_empty() && self.events.is_none() && self.subscribed_hub().is_none()
    }

    /// Ends the key's lease, if it has one.
    #[inline]
    pub fn end_fill_lease(&mut self, key: KeyId) {
        if !self.leases.is_empty() && self.leases.remove(key) {
            self.waiters.lease_ended(key);
        }
    }

    pub fn end_fill_leases(&mut self, slot: u16, db: u8, is_wanted: impl Fn(&FillLease) -> bool) {
        if !self.leases.is_empty() {
            self.leases.select(slot, db, is_wanted).into_iter().for_each(|key| self.end_fill_lease(key));
        }
    }

    /// Tells the observers of a change to a slot that this node leads.
    pub fn observe(&mut self, slot: u16, change: Change<'_>) {
        let (db, key, cause) = match change {
            Change::Clear { db } => {
                self.readers.forget(KeyId::all_of(slot, db));
                self.waiters.cleared(KeyId::all_of(slot, db));
                if let Some(hub) = self.subscribed_hub() {
                    hub.cleared.notify_one();
                }
                return self.watches.clear(slot, db);
            }
            // These changes leave the value as it was, and even a read can cause `Renew`.
            Change::Renew { .. } | Change::Retain { .. } | Change::Tag { .. } => return,
            Change::Stream { db, key, change: StreamChange::RemoveGroup { .. } } => {
                return self.waiters.mark_ready((&self.hasher.key(slot, db, key)).into(), WakeCondition::GroupEntries);
            }
            Change::Stream { change, .. } if !change.alters_entries() => return,
            Change::Put { db, key, .. }
            | Change::Patch { db, key, .. }
            | Change::PutElement { db, key, .. }
            | Change::RemoveRange { db, key, .. }
            | Change::Stream { db, key, .. }
            | Change::Deadline { db, key, .. }
            | Change::Rename { db, key, .. } => (db, key, None),
            Change::RemoveElement { db, key, cause, .. } | Change::Remove { db, key, cause } => (db, key, Some(cause)),
        };
        let key = self.hasher.key(slot, db, key);
        self.touch(&key, !matches!(cause, Some(Cause::Expired | Cause::Evicted)));
        match change {
            Change::PutElement { kind, .. } => self.waiters.mark_ready((&key).into(), WakeCondition::Elements(kind)),
            Change::Stream { change: StreamChange::PutEntry(_), .. } => {
                self.waiters.mark_ready((&key).into(), WakeCondition::Entries);
                self.waiters.mark_ready((&key).into(), WakeCondition::GroupEntries);
            }
            Change::Put { .. } => self.waiters.mark_ready((&key).into(), WakeCondition::GroupEntries),
            Change::Remove { .. } => self.waiters.removed((&key).into()),
            Change::Rename { to_db, to, .. } => {
                let to = self.hasher.key(slot, to_db, to);
                self.touch(&to, true);
                self.waiters.removed((&key).into());
                self.waiters.replaced((&to).into());
            }
            _ => {}
        }
        if let Some(events) = &mut self.events {
            events.observe(&key, change);
        }
    }

    /// Tells watchers, readers and subscribers that the key has changed. `is_written` is false for expiry and eviction,
    /// which no client wrote. They do not mean that the data being loaded is out of date, so they leave a fill lease
    /// alone.
    fn touch(&mut self, key: &Key<'_>, is_written: bool) {
        let id = KeyId::from(key);
        let origin = if is_written { self.origin } else { Origin::default() };
        self.watches.touch(id);
        self.readers.invalidate(id, origin);
        if is_written {
            self.end_fill_lease(id);
        }
        if self.last_published.replace(id) != Some(id)
            && let Some(hub) = self.subscribed_hub()
        {
            hub.publish_change(key, origin);
        }
    }

    /// Returns the hub, if anyone in the cluster is subscribed to changes.
    #[inline]
    fn subscribed_hub(&self) -> Option<&Hub> {
        self.hub.as_deref().filter(|hub| hub.wants_changes())
    }
}
