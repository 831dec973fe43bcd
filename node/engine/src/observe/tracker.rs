//! One client's set of copies.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use bytes::Bytes;
use parking_lot::Mutex;
use ringcache_proto::v1::Invalidation;
use ringcache_pubsub::Origin;

use super::Inbox;

/// Dropping it ends the tracking.
pub struct Tracker {
    pub id: Origin,
    own: Arc<Inbox>,
    /// Another connection that gets the invalidations.
    pub redirect: Mutex<Option<Arc<Inbox>>>,
    /// Counts the times that it has been told to drop everything. What it read before is of no further interest.
    generation: AtomicU64,
}

/// A tracker, as the keys that it has read know it.
pub struct Reader {
    pub id: u64,
    generation: u64,
    tracker: Weak<Tracker>,
}

impl Tracker {
    pub fn new(own: Arc<Inbox>) -> Arc<Self> {
        let id = Origin(rand::random_range(1..=u64::MAX));
        Arc::new(Self { id, own, redirect: Mutex::default(), generation: AtomicU64::new(0) })
    }

    pub fn reader(self: &Arc<Self>) -> Reader {
        Reader { id: self.id.0, generation: self.generation.load(Relaxed), tracker: Arc::downgrade(self) }
    }

    pub fn invalidate(&self, db: u8, key: &Bytes, origin: Origin) {
        if origin != self.id {
            self.deliver(|inbox| inbox.push(Invalidation { key: key.clone(), database: db.into(), origin: origin.0 }));
        }
    }

    /// Whether the change may be this client's own. A gRPC stream may be a node's, which forwards for many.
    pub(crate) fn may_speak_for(&self, origin: Origin) -> bool {
        origin == self.id || origin != Origin::default() && self.own.id == 0
    }

    pub fn invalidate_all(&self) {
        self.generation.fetch_add(1, Relaxed);
        self.deliver(Inbox::push_everything);
    }

    fn deliver(&self, push: impl FnOnce(&Inbox)) {
        match &*self.redirect.lock() {
            Some(target) if target.is_closed() => self.own.push_broken_redirect(target.id),
            Some(target) => push(target),
            None => push(&self.own),
        }
    }
}

impl Reader {
    pub fn tracker(&self) -> Option<Arc<Tracker>> {
        self.tracker.upgrade().filter(|tracker| tracker.generation.load(Relaxed) == self.generation)
    }

    pub(crate) fn is_listening(&self) -> bool {
        self.tracker().is_some()
    }
}
