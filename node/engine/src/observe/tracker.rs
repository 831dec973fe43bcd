//! Delivers invalidations to one client that keeps copies of keys.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use bytes::Bytes;
use parking_lot::Mutex;
use ringcache_proto::v1::Invalidation;
use ringcache_pubsub::Origin;

use super::Inbox;

/// Stands for one tracking client. Dropping the tracker ends the tracking.
pub struct Tracker {
    pub id: Origin,
    own: Arc<Inbox>,
    /// If this is set, the invalidations go to this other connection's inbox.
    pub redirect: Mutex<Option<Arc<Inbox>>>,
    /// This counts the times that the client has been told to drop all its copies. Reads from an earlier generation
    /// need no invalidation.
    generation: AtomicU64,
}

/// Refers from a key to a tracker that has read it.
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

    /// Returns whether a change from `origin` may be this client's own. A gRPC stream may come from another node, which
    /// forwards for many clients, so any client's change may have come through it.
    pub(crate) fn may_have_sent(&self, origin: Origin) -> bool {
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
