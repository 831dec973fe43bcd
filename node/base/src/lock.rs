//! The order in which a node's locks are taken.
//!
//! A thread takes ranked locks only in rising order of [`Rank`], and shards in rising order of index. Every other lock
//! in a node is a leaf: its holder takes no ranked lock. The control thread takes no ranked lock at all, so that slow
//! commands cannot delay heartbeats.
//!
//! Types rule out some mistakes. A guard is not `Send`, so no task can hold it across an `await`. The control crate
//! does not depend on the crate that has the shards. A [`Latest`](crate::Latest) hands out no guard. What types cannot
//! see, a debug build checks each time that a lock is taken, so every test also tests the order.

use std::cell::{Cell, RefCell};
use std::ops::{Deref, DerefMut};

use parking_lot::{Mutex, MutexGuard};

/// A lock's place in the order. A variant that is declared earlier is locked earlier.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Rank {
    /// The state of a background job that reads the shards, such as the log's file.
    Job,
    /// The replicator's links and report.
    Replicator,
    /// The sending or the receiving half of one link.
    Link,
    /// The shard with this index.
    Shard(usize),
}

thread_local! {
    static HELD: RefCell<Vec<Rank>> = const { RefCell::new(Vec::new()) };
    static IS_FORBIDDEN: Cell<bool> = const { Cell::new(false) };
}

/// Declares that the calling thread must never wait for a ranked lock.
pub fn forbid_on_this_thread() {
    IS_FORBIDDEN.set(true);
}

/// A mutex that has a place in the order.
pub struct RankedMutex<T> {
    rank: Rank,
    mutex: Mutex<T>,
}

pub struct RankedGuard<'a, T> {
    guard: MutexGuard<'a, T>,
    #[cfg(debug_assertions)]
    rank: Rank,
}

impl<T> RankedMutex<T> {
    pub fn new(rank: Rank, value: T) -> Self {
        Self { rank, mutex: Mutex::new(value) }
    }

    #[inline]
    pub fn lock(&self) -> RankedGuard<'_, T> {
        if cfg!(debug_assertions) {
            note_taken(self.rank);
        }
        RankedGuard {
            guard: self.mutex.lock(),
            #[cfg(debug_assertions)]
            rank: self.rank,
        }
    }
}

fn note_taken(rank: Rank) {
    assert!(!IS_FORBIDDEN.get(), "lock order: this thread must not wait for {rank:?}");
    let later: Option<Rank> = HELD.with_borrow(|held| held.iter().copied().find(|&held| held >= rank));
    assert!(later.is_none(), "lock order: {rank:?} is taken while {later:?} is held");
    HELD.with_borrow_mut(|held| held.push(rank));
}

impl<T> RankedGuard<'_, T> {
    /// Unlocks, and lets a waiting thread in before this one locks again.
    pub fn bump(&mut self) {
        MutexGuard::bump(&mut self.guard);
    }
}

#[cfg(debug_assertions)]
impl<T> Drop for RankedGuard<'_, T> {
    fn drop(&mut self) {
        HELD.with_borrow_mut(|held| held.retain(|&held| held != self.rank));
    }
}

impl<T> Deref for RankedGuard<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        &self.guard
    }
}

impl<T> DerefMut for RankedGuard<'_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        &mut self.guard
    }
}

#[cfg(all(test, debug_assertions))]
mod tests {
    use super::*;

    fn lock_both(first: Rank, second: Rank) {
        let (first, second) = (RankedMutex::new(first, ()), RankedMutex::new(second, ()));
        let _both = (first.lock(), second.lock());
    }

    #[test]
    fn locks_in_rising_order_are_taken_and_forgotten_when_dropped() {
        lock_both(Rank::Link, Rank::Shard(0));
        lock_both(Rank::Shard(0), Rank::Shard(1));
        assert_eq!(HELD.take(), []);
    }

    #[test]
    #[should_panic(expected = "Link is taken while Some(Shard(0)) is held")]
    fn a_link_cannot_be_locked_under_a_shard() {
        lock_both(Rank::Shard(0), Rank::Link);
    }

    #[test]
    #[should_panic(expected = "lock order")]
    fn shards_cannot_be_locked_in_falling_order() {
        lock_both(Rank::Shard(1), Rank::Shard(0));
    }

    #[test]
    #[should_panic(expected = "must not wait for Shard(0)")]
    fn the_control_thread_cannot_lock_a_shard() {
        forbid_on_this_thread();
        drop(RankedMutex::new(Rank::Shard(0), ()).lock());
    }
}
