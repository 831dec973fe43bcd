//! Queues the clients that are blocked until something happens to a key.
//!
//! A waiter is only woken, and then runs its command again like any other. So nothing is ever taken out of a collection
//! for a client that has gone. Each new element wakes one waiter, the one that has been blocked longest.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use ringcache_store::Kind;
use tokio::sync::oneshot;

use super::KeyId;

/// Orders waiters by the time at which they began to wait, and then by a number that breaks ties.
pub type Turn = (u64, u64);

/// Says what a blocked command waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WakeCondition {
    /// The key holds a collection of this kind.
    Elements(Kind),
    /// The key holds no lock, as after it has been removed.
    Vacancy,
    /// Nobody has the key's fill lease.
    Fill,
}

/// The numbers are part of the peer format.
impl WakeCondition {
    pub fn number(self) -> u8 {
        match self {
            Self::Elements(kind) => kind as u8,
            Self::Vacancy => 64,
            Self::Fill => 65,
        }
    }

    pub fn from_number(number: u8) -> Option<Self> {
        let other = || [Self::Vacancy, Self::Fill].into_iter().find(|cue| cue.number() == number);
        Kind::from_number(number).map(Self::Elements).or_else(other)
    }
}

#[derive(Default)]
pub struct Waiters(BTreeMap<(KeyId, Turn), (WakeCondition, oneshot::Sender<()>)>);

impl Waiters {
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn add(&mut self, key: KeyId, turn: Turn, cue: WakeCondition) -> oneshot::Receiver<()> {
        let (sender, receiver) = oneshot::channel();
        self.0.insert((key, turn), (cue, sender));
        receiver
    }

    pub fn remove(&mut self, key: KeyId, turn: Turn) {
        self.0.remove(&(key, turn));
    }

    pub(super) fn wake_one(&mut self, key: KeyId, cue: WakeCondition) {
        self.0.extract_if(turns(key), |_, (wanted, _)| *wanted == cue).any(|(_, (_, waiter))| waiter.send(()).is_ok());
    }

    pub(super) fn wake_for_vacancies(&mut self, keys: RangeInclusive<KeyId>) {
        let waiting = *turns(*keys.start()).start()..=*turns(*keys.end()).end();
        self.0
            .extract_if(waiting, |_, (cue, _)| *cue == WakeCondition::Vacancy)
            .for_each(|(_, (_, waiter))| _ = waiter.send(()));
    }

    pub(super) fn wake_all(&mut self, key: KeyId) {
        self.0.extract_if(turns(key), |_, _| true).for_each(|(_, (_, waiter))| _ = waiter.send(()));
    }
}

fn turns(key: KeyId) -> RangeInclusive<(KeyId, Turn)> {
    (key, (0, 0))..=(key, (u64::MAX, u64::MAX))
}
