//! Queues the invalidations that wait to be sent on one connection.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use hashbrown::HashMap;
use parking_lot::Mutex;
use ringcache_proto::v1::Invalidation;
use tokio::sync::Notify;

/// If the waiting invalidations exceed this size, the client is told to drop all its copies instead.
const MAX_BYTES: usize = 1 << 20;

#[derive(Default)]
pub struct Inbox {
    /// This is the id of the Redis connection, or zero if the inbox does not belong to one.
    pub id: u64,
    mail: Mutex<PendingInvalidations>,
    has_mail: AtomicBool,
    is_closed: AtomicBool,
    arrival: Notify,
}

#[derive(Default)]
pub struct PendingInvalidations {
    pub keys: Vec<Invalidation>,
    pub everything: bool,
    /// Invalidations were redirected to the connection with this id, which has closed.
    pub broken_redirect: Option<u64>,
    bytes: usize,
}

impl Inbox {
    pub(super) fn push(&self, invalidation: Invalidation) {
        self.post(|mail| {
            mail.bytes += size_of::<Invalidation>() + invalidation.key.len();
            mail.everything |= mail.bytes > MAX_BYTES;
            if mail.everything { mail.keys = Vec::new() } else { mail.keys.push(invalidation) }
        });
    }

    pub(super) fn push_everything(&self) {
        self.post(|mail| mail.everything = true);
    }

    pub(super) fn push_broken_redirect(&self, id: u64) {
        self.post(|mail| mail.broken_redirect = Some(id));
    }

    #[inline]
    pub fn take(&self) -> Option<PendingInvalidations> {
        let mut mail = self.has_mail.load(Acquire).then(|| self.mail.lock())?;
        self.has_mail.store(false, Release);
        Some(std::mem::take(&mut *mail))
    }

    /// Waits for something to [`take`](Self::take). Only one task may wait on an inbox.
    pub async fn ready(&self) {
        while !self.has_mail.load(Acquire) {
            self.arrival.notified().await;
        }
    }

    pub fn is_closed(&self) -> bool {
        self.is_closed.load(Relaxed)
    }

    fn post(&self, change: impl FnOnce(&mut PendingInvalidations)) {
        let mut mail = self.mail.lock();
        change(&mut mail);
        if !self.has_mail.swap(true, Release) {
            self.arrival.notify_one();
        }
    }
}

/// Finds a Redis connection's inbox by id, so that other connections can redirect their invalidations to it.
#[derive(Default)]
pub struct Inboxes(Mutex<HashMap<u64, Arc<Inbox>>>);

impl Inboxes {
    pub fn open(&self, id: u64) -> Arc<Inbox> {
        self.0.lock().entry(id).or_insert(Arc::new(Inbox { id, ..Inbox::default() })).clone()
    }

    pub fn get(&self, id: u64) -> Option<Arc<Inbox>> {
        self.0.lock().get(&id).cloned()
    }

    pub fn close(&self, id: u64) {
        if let Some(inbox) = self.0.lock().remove(&id) {
            inbox.is_closed.store(true, Relaxed);
        }
    }
}
