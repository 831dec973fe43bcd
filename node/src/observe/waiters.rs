//! The clients that are blocked until a key has elements.
//!
//! A waiter is only woken, and then runs its command again like any other. So nothing is ever taken out of a collection
//! for a client that has gone. Each new element wakes one waiter, the one that has been blocked longest.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use ringcache_store::Kind;
use tokio::sync::Notify;

use super::KeyId;

#[derive(Default)]
pub(crate) struct Waiters(BTreeMap<(KeyId, Turn), Arc<Waiter>>);

/// When its client began to block, in Unix microseconds, and a number to break ties.
type Turn = (u64, u64);

pub(crate) struct Waiter {
    kind: Kind,
    turn: Turn,
    is_woken: AtomicBool,
    pub(crate) woken: Notify,
}

impl Waiter {
    pub(crate) fn new(kind: Kind, since_us: u64) -> Arc<Self> {
        Arc::new(Self { kind, turn: (since_us, rand::random()), is_woken: false.into(), woken: Notify::new() })
    }

    pub(crate) fn is_woken(&self) -> bool {
        self.is_woken.load(Ordering::Relaxed)
    }

    /// Returns false if one of its other keys has woken it already.
    fn wake(&self) -> bool {
        self.woken.notify_one();
        !self.is_woken.swap(true, Ordering::Relaxed)
    }
}

impl Waiters {
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn add(&mut self, key: KeyId, waiter: &Arc<Waiter>) {
        self.0.insert((key, waiter.turn), waiter.clone());
    }

    pub(crate) fn remove(&mut self, key: KeyId, waiter: &Waiter) {
        self.0.remove(&(key, waiter.turn));
    }

    pub(crate) fn wake_one(&mut self, key: KeyId, kind: Kind) {
        self.0.extract_if(Self::of(key), |_, waiter| waiter.kind == kind).find(|(_, waiter)| waiter.wake());
    }

    pub(super) fn wake_all(&mut self, key: KeyId) {
        self.0.extract_if(Self::of(key), |_, _| true).for_each(|(_, waiter)| _ = waiter.wake());
    }

    fn of(key: KeyId) -> std::ops::RangeInclusive<(KeyId, Turn)> {
        (key, (0, 0))..=(key, (u64::MAX, u64::MAX))
    }
}
