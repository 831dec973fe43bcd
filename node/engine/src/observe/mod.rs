//! Those who want to know when a key changes: watchers, blocked clients, loaders, clients with a copy of it, and
//! keyspace notifications.
//!
//! They are fed by a shard's change stream, under its lock, so no command has code for them.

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
use ringcache_store::{Cause, Change, Key, KeyHasher, Kind};

use self::events::Events;

pub use self::fill_leases::{FillLease, FillLeases};
pub use self::heat::{Heat, HotKey, SAMPLE_WEIGHT};
pub use self::inbox::{Inbox, Inboxes, Mail};
pub use self::locality::{DISTANCE_BOUNDS, Distances, Locality};
pub use self::readers::Readers;
pub use self::tracker::Tracker;
pub use self::waiters::{Cue, Turn, Waiters};
pub use self::watches::Watches;

/// Tracked keys, and leases, may each take one part in this many of a shard's memory.
const READERS_SHARE: usize = 32;
const LEASES_SHARE: usize = 32;

#[derive(Default)]
pub struct Observers {
    hasher: KeyHasher,
    /// Who sent the running command.
    pub origin: Origin,
    /// The last key whose change was published. A command that changes many elements of a key publishes one.
    last_published: Option<KeyId>,
    hub: Option<Arc<Hub>>,
    pub watches: Watches,
    pub waiters: Waiters,
    pub leases: FillLeases,
    pub readers: Readers,
    pub heat: Heat,
    pub locality: Locality,
    /// `None` while notifications are off.
    events: Option<Events>,
}

/// Stands for a key, in a fixed size. If two keys ever shared one, a change to either would count for both.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct KeyId {
    pub slot: u16,
    db: u8,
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
        (self.readers.max_bytes, self.leases.max_bytes) = (shard_bytes / READERS_SHARE, shard_bytes / LEASES_SHARE);
    }

    /// Says that another command begins, and what notifications are to call its changes.
    #[inline]
    pub fn begin_command(&mut self, event: &'static str) {
        self.last_published = None;
        self.events.iter_mut().for_each(Events::begin_command);
        self.name_changes(event);
    }

    #[inline]
    pub fn name_changes(&mut self, event: &'static str) {
        self.events.iter_mut().for_each(|events| events.event = event);
    }

    /// Sends a notification that no change stands for, about one kind of value or about any.
    pub fn announce(&self, kind: Option<Kind>, event: &str, key: &Key<'_>) {
        self.events.as_ref().inspect(|events| events.announce(kind, event, key));
    }

    #[inline]
    pub fn is_idle(&self) -> bool {
        let has_tables = !(self.watches.is_empty() && self.waiters.is_empty() && self.readers.is_empty());
        !has_tables && self.leases.is_empty() && self.events.is_none() && self.audience().is_none()
    }

    /// Ends the key's lease, if it has one.
    #[inline]
    pub fn void_lease(&mut self, key: KeyId) {
        if !self.leases.is_empty() && self.leases.remove(key) {
            self.waiters.wake_all(key);
        }
    }

    pub fn void_leases(&mut self, slot: u16, db: u8, is_wanted: impl Fn(&FillLease) -> bool) {
        if !self.leases.is_empty() {
            self.leases.select(slot, db, is_wanted).into_iter().for_each(|key| self.void_lease(key));
        }
    }

    /// A change to a slot that this node leads.
    pub fn observe(&mut self, slot: u16, change: Change<'_>) {
        let (db, key, cause) = match change {
            Change::Clear { db } => {
                self.readers.forget(KeyId::all_of(slot, db));
                self.waiters.wake_for_vacancies(KeyId::all_of(slot, db));
                self.audience().inspect(|hub| hub.cleared.notify_one());
                return self.watches.clear(slot, db);
            }
            // These leave the value as it was, and a read can cause the first.
            Change::Renew { .. } | Change::Retain { .. } | Change::Tag { .. } => return,
            Change::Put { db, key, .. }
            | Change::Patch { db, key, .. }
            | Change::PutElement { db, key, .. }
            | Change::Deadline { db, key, .. }
            | Change::Rename { db, key, .. } => (db, key, None),
            Change::RemoveElement { db, key, cause, .. } | Change::Remove { db, key, cause } => (db, key, Some(cause)),
        };
        let key = self.hasher.key(slot, db, key);
        self.touch(&key, !matches!(cause, Some(Cause::Expired | Cause::Evicted)));
        match change {
            Change::PutElement { kind, .. } => self.waiters.wake_one((&key).into(), Cue::Elements(kind)),
            Change::Remove { .. } => self.waiters.wake_one((&key).into(), Cue::Vacancy),
            Change::Rename { to_db, to, .. } => {
                let to = self.hasher.key(slot, to_db, to);
                self.touch(&to, true);
                self.waiters.wake_all((&to).into());
            }
            _ => {}
        }
        if let Some(events) = &mut self.events {
            events.observe(&key, change);
        }
    }

    /// Expiry and eviction are nobody's write. They say nothing about the source, so they leave a lease alone.
    fn touch(&mut self, key: &Key<'_>, is_written: bool) {
        let (id, origin) = (KeyId::from(key), if is_written { self.origin } else { Origin::default() });
        self.watches.touch(id);
        self.readers.invalidate(id, origin);
        if is_written {
            self.void_lease(id);
        }
        if self.last_published.replace(id) != Some(id) {
            self.audience().inspect(|hub| hub.publish_change(key, origin));
        }
    }

    /// The hub, if anyone in the cluster is subscribed to changes.
    #[inline]
    fn audience(&self) -> Option<&Hub> {
        self.hub.as_deref().filter(|hub| hub.wants_changes())
    }
}
