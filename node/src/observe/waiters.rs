//! The clients that are blocked until a key has elements.
//!
//! A waiter is only woken, and then runs its command again like any other. So nothing is ever taken out of a collection
//! for a client that has gone. Each new element wakes one waiter, the one that has been blocked longest.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use ringcache_store::Kind;
use tokio::sync::oneshot;

use super::KeyId;

/// When a client began to wait, and a number to break ties.
pub(crate) type Turn = (u64, u64);

#[derive(Default)]
pub(crate) struct Waiters(BTreeMap<(KeyId, Turn), (Kind, oneshot::Sender<()>)>);

impl Waiters {
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn add(&mut self, key: KeyId, turn: Turn, kind: Kind) -> oneshot::Receiver<()> {
        let (sender, receiver) = oneshot::channel();
        self.0.insert((key, turn), (kind, sender));
        receiver
    }

    pub(crate) fn remove(&mut self, key: KeyId, turn: Turn) {
        self.0.remove(&(key, turn));
    }

    pub(super) fn wake_one(&mut self, key: KeyId, kind: Kind) {
        self.0.extract_if(turns(key), |_, (wanted, _)| *wanted == kind).any(|(_, (_, waiter))| waiter.send(()).is_ok());
    }

    pub(super) fn wake_all(&mut self, key: KeyId) {
        self.0.extract_if(turns(key), |_, _| true).for_each(|(_, (_, waiter))| _ = waiter.send(()));
    }
}

fn turns(key: KeyId) -> RangeInclusive<(KeyId, Turn)> {
    (key, (0, 0))..=(key, (u64::MAX, u64::MAX))
}
