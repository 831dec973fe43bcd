//! Publishes changes as keyspace notifications, under the names that Redis gives them.

use std::sync::Arc;

use ringcache_cluster::EventClasses;
use ringcache_pubsub::Hub;
use ringcache_store::{Cause, Change, Key, Kind};

use super::KeyId;

pub(super) struct Events {
    hub: Arc<Hub>,
    classes: EventClasses,
    /// The running command's changes are published under this name.
    pub(super) event: &'static str,
    /// This notification was the last one sent. It is remembered so that a command that changes many elements of a key
    /// sends only one.
    last: Option<(&'static str, KeyId)>,
}

impl Events {
    pub(super) fn new(hub: Arc<Hub>, classes: EventClasses) -> Self {
        Self { hub, classes, event: "", last: None }
    }

    pub(super) fn begin_command(&mut self) {
        self.last = None;
    }

    pub(super) fn announce(&self, kind: Option<Kind>, event: &str, key: &Key<'_>) {
        self.publish(kind.map_or(EventClasses::GENERIC, class_of), event, key);
    }

    pub(super) fn observe(&mut self, key: &Key<'_>, change: Change<'_>) {
        let (class, event) = match change {
            Change::Remove { cause: Cause::Expired, .. } => return self.publish(EventClasses::EXPIRED, "expired", key),
            Change::Remove { cause: Cause::Evicted, .. } => return self.publish(EventClasses::EVICTED, "evicted", key),
            Change::RemoveElement { cause: Cause::Evicted, .. } => {
                return self.publish(EventClasses::EVICTED, "evicted_element", key);
            }
            Change::RemoveElement { kind, cause: Cause::Expired, .. } => match kind {
                Kind::List => (EventClasses::LIST, "lexpired"),
                Kind::Set => (EventClasses::SET, "sexpired"),
                Kind::SortedSet => (EventClasses::SORTED_SET, "zexpired"),
                Kind::Hash => (EventClasses::HASH, "hexpired"),
                Kind::String | Kind::Bloom | Kind::CountMin | Kind::Lock | Kind::Stream => return,
            },
            _ if self.event.is_empty() => return,
            Change::Remove { cause: Cause::Deleted, .. } => (EventClasses::GENERIC, "del"),
            Change::Deadline { deadline_ms, .. } => {
                (EventClasses::GENERIC, if deadline_ms.is_some() { "expire" } else { "persist" })
            }
            Change::Put { kind, .. }
            | Change::Patch { kind, .. }
            | Change::PutElement { kind, .. }
            | Change::RemoveRange { kind, .. }
            | Change::RemoveElement { kind, .. } => (class_of(kind), self.event),
            Change::Stream { .. } => (EventClasses::STREAM, self.event),
            Change::Remove { .. } | Change::Rename { .. } | Change::Clear { .. } => return,
            Change::Renew { .. } | Change::Retain { .. } | Change::Tag { .. } => return,
        };
        if self.last.replace((event, key.into())) != self.last {
            self.publish(class, event, key);
        }
    }

    fn publish(&self, class: EventClasses, event: &str, key: &Key<'_>) {
        let channel = |space: &str, last: &[u8]| [format!("__{space}@{}__:", key.db).as_bytes(), last].concat();
        if self.classes.contains(class) && self.classes.contains(EventClasses::KEYSPACE) {
            self.hub.publish(&channel("keyspace", key.bytes), event.as_bytes());
        }
        if self.classes.contains(class) && self.classes.contains(EventClasses::KEYEVENT) {
            self.hub.publish(&channel("keyevent", event.as_bytes()), key.bytes);
        }
    }
}

fn class_of(kind: Kind) -> EventClasses {
    match kind {
        Kind::String => EventClasses::STRING,
        Kind::Hash => EventClasses::HASH,
        Kind::List => EventClasses::LIST,
        Kind::Set => EventClasses::SET,
        Kind::SortedSet => EventClasses::SORTED_SET,
        Kind::Stream => EventClasses::STREAM,
        Kind::Bloom | Kind::CountMin | Kind::Lock => EventClasses::MODULE,
    }
}
