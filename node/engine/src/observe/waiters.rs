//! Queues the clients that are blocked until something happens to a key, longest waiter first.
//!
//! A change only marks a key as *ready*. Whoever made the change then serves the key's queue before it runs another command.
//! A waiter is served in one of two ways. Either its command is held on this node, and is run for it at once, or the waiter
//! is woken, and runs its command again by itself.

use std::collections::BTreeMap;
use std::ops::{Bound, RangeInclusive};

use bytes::Bytes;
use ringcache_store::Kind;
use tokio::sync::oneshot;

use super::KeyId;

/// Orders waiters by the time at which they began to wait, and then by a number that breaks ties.
pub type Turn = (u64, u64);

const FIRST_TURN: Turn = (0, 0);
const LAST_TURN: Turn = (u64::MAX, u64::MAX);

/// Says what a blocked command waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WakeCondition {
    /// The key holds a collection of this kind.
    Elements(Kind),
    /// The key holds no lock, as after it has been removed.
    Vacancy,
    /// Nobody has the key's fill lease.
    Fill,
    /// The key's stream has a new entry.
    Entries,
    /// The key's stream has a new entry, or it or one of its groups is gone.
    GroupEntries,
}

/// The numbers are part of the peer format.
impl WakeCondition {
    pub fn number(self) -> u8 {
        match self {
            Self::Elements(kind) => kind as u8,
            Self::Vacancy => 64,
            Self::Fill => 65,
            Self::Entries => 66,
            Self::GroupEntries => 67,
        }
    }

    /// Reads a condition for which another node can ask to be woken.
    pub fn from_number(number: u8) -> Option<Self> {
        let other = || [Self::Vacancy, Self::Fill].into_iter().find(|cue| cue.number() == number);
        Kind::from_number(number).map(Self::Elements).or_else(other)
    }
}

/// Names the waiters for one condition on one key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Queue {
    pub id: KeyId,
    pub key: Bytes,
    pub cue: WakeCondition,
}

#[derive(Default)]
pub struct Waiters {
    /// The waiters are sorted by key, by the number of their condition, and by turn.
    waiters: BTreeMap<(KeyId, u8, Turn), Waiter>,
    /// These queues have yet to be served, in this order. Each is listed once.
    ready: Vec<Queue>,
}

struct Waiter {
    key: Bytes,
    cue: WakeCondition,
    /// This is `None` for a waiter whose command is held on this node.
    waker: Option<oneshot::Sender<()>>,
}

impl Waiters {
    pub(super) fn is_empty(&self) -> bool {
        self.waiters.is_empty()
    }

    /// Adds a waiter that is to be woken.
    pub fn add(&mut self, queue: &Queue, turn: Turn) -> oneshot::Receiver<()> {
        let (sender, receiver) = oneshot::channel();
        self.insert(queue, turn, Some(sender));
        receiver
    }

    /// Adds a waiter whose command is held on this node.
    pub fn add_held(&mut self, queue: &Queue, turn: Turn) {
        self.insert(queue, turn, None);
    }

    pub fn remove(&mut self, queue: &Queue, turn: Turn) {
        self.waiters.remove(&(queue.id, queue.cue.number(), turn));
    }

    /// Returns the turn of the queue's first waiter after this one, or of its very first.
    pub fn next(&self, queue: &Queue, after: Option<Turn>) -> Option<Turn> {
        let at = |turn: Turn| (queue.id, queue.cue.number(), turn);
        let start = after.map_or(Bound::Included(at(FIRST_TURN)), |turn| Bound::Excluded(at(turn)));
        self.waiters.range((start, Bound::Included(at(LAST_TURN)))).next().map(|(&(.., turn), _)| turn)
    }

    /// Wakes and removes a waiter, unless its command is held here. Returns whether it was woken.
    pub fn wake(&mut self, queue: &Queue, turn: Turn) -> bool {
        let at = (queue.id, queue.cue.number(), turn);
        self.wake_within(at..=at, 1, |_| true) > 0
    }

    /// Takes the queues that are ready to be served.
    #[inline]
    pub fn take_ready(&mut self) -> Vec<Queue> {
        std::mem::take(&mut self.ready)
    }

    #[inline]
    pub fn has_ready(&self) -> bool {
        !self.ready.is_empty()
    }

    /// Marks the key's queue for this condition as ready, if it has any waiters.
    pub(super) fn mark_ready(&mut self, id: KeyId, cue: WakeCondition) {
        let waiters = (id, cue.number(), FIRST_TURN)..=(id, cue.number(), LAST_TURN);
        if let Some((_, first)) = self.waiters.range(waiters).next()
            && !self.ready.iter().rev().any(|queue| queue.id == id && queue.cue == cue)
        {
            self.ready.push(Queue { id, key: first.key.clone(), cue });
        }
    }

    /// Reports that the key has been given a whole new value.
    pub(super) fn replaced(&mut self, id: KeyId) {
        let cues = [Kind::List, Kind::SortedSet].map(WakeCondition::Elements);
        cues.into_iter()
            .chain([WakeCondition::Entries, WakeCondition::GroupEntries])
            .for_each(|cue| self.mark_ready(id, cue));
        self.wake_within(of_keys(id..=id), usize::MAX, |cue| cue == WakeCondition::Vacancy);
    }

    /// Reports that the key has been removed.
    pub(super) fn removed(&mut self, id: KeyId) {
        let vacancy = WakeCondition::Vacancy.number();
        self.wake_within((id, vacancy, FIRST_TURN)..=(id, vacancy, LAST_TURN), 1, |_| true);
        self.mark_ready(id, WakeCondition::GroupEntries);
    }

    /// Reports that all these keys have been removed.
    pub(super) fn cleared(&mut self, keys: RangeInclusive<KeyId>) {
        self.wake_within(of_keys(keys.clone()), usize::MAX, |cue| cue == WakeCondition::Vacancy);
        let readers = self.waiters.range(of_keys(keys)).filter(|(_, waiter)| waiter.cue == WakeCondition::GroupEntries);
        let mut streams: Vec<KeyId> = readers.map(|(&(id, ..), _)| id).collect();
        streams.dedup();
        streams.into_iter().for_each(|id| self.mark_ready(id, WakeCondition::GroupEntries));
    }

    /// Reports that the key's fill lease has ended.
    pub(super) fn lease_ended(&mut self, id: KeyId) {
        self.wake_within(of_keys(id..=id), usize::MAX, |cue| cue == WakeCondition::Fill);
    }

    fn insert(&mut self, queue: &Queue, turn: Turn, waker: Option<oneshot::Sender<()>>) {
        self.waiters
            .insert((queue.id, queue.cue.number(), turn), Waiter { key: queue.key.clone(), cue: queue.cue, waker });
    }

    /// Wakes and removes up to `limit` of the waiters that can be woken. Returns how many it woke.
    fn wake_within(
        &mut self,
        range: RangeInclusive<(KeyId, u8, Turn)>,
        limit: usize,
        is_wanted: impl Fn(WakeCondition) -> bool,
    ) -> usize {
        let wakers = self.waiters.extract_if(range, |_, waiter| waiter.waker.is_some() && is_wanted(waiter.cue));
        wakers.filter_map(|(_, waiter)| waiter.waker?.send(()).ok()).take(limit).count()
    }
}

fn of_keys(keys: RangeInclusive<KeyId>) -> RangeInclusive<(KeyId, u8, Turn)> {
    (*keys.start(), 0, FIRST_TURN)..=(*keys.end(), u8::MAX, LAST_TURN)
}
