//! Remembers when each lock of a shard ends, by this node's monotonic clock. See [`locks`](crate::locks).

use std::collections::BTreeMap;

use ringcache_base::clock::Millis;
use ringcache_store::{Change, Kind};

/// A lease takes roughly this much memory beyond its key.
const OVERHEAD_BYTES: usize = 80;
/// One step of cleaning looks at this many leases.
const CLEANING_STEP_LEN: usize = 256;

/// A lock's slot, database and key.
pub(crate) type LockKey<'a> = (u16, u8, &'a [u8]);

type OwnedLockKey = (u16, u8, Box<[u8]>);

/// Removing a key does not remove its lease here, which keeps this table off the path of other writes. Instead the table
/// is cleaned in steps: in the background, and twice as fast as it grows.
#[derive(Default)]
pub(crate) struct LockLeases {
    ends: BTreeMap<OwnedLockKey, Millis>,
    bytes: usize,
    /// The next step of cleaning starts here.
    cursor: OwnedLockKey,
    added_since_cleaning: usize,
    /// The wall clock was this far ahead of the monotonic one when the locks' deadlines were last set.
    pub(crate) wall_offset_ms: u64,
}

impl LockLeases {
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.ends.is_empty()
    }

    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(crate) fn set(&mut self, (slot, db, key): LockKey<'_>, ends_at: Millis) {
        if self.ends.insert((slot, db, key.into()), ends_at).is_none() {
            self.bytes += OVERHEAD_BYTES + key.len();
            self.added_since_cleaning += 1;
        }
    }

    /// Forgets the lease of a lock that a primary's change grants or renews. That primary tells of the new lease if it can.
    /// If it cannot, the lock's deadline is a better guide than a lease that is over.
    #[inline]
    pub(crate) fn forget_replaced(&mut self, slot: u16, change: Change<'_>) {
        if let Change::Put { db, key, kind: Kind::Lock, .. } | Change::Deadline { db, key, .. } = change
            && !self.is_empty()
        {
            self.remove(&(slot, db, key.into()));
        }
    }

    /// Returns the leases of these slots, each with its end. Some may be of locks that are gone.
    pub(crate) fn of_slots(&self, first: u16, last: u16) -> impl Iterator<Item = (LockKey<'_>, Millis)> {
        let leases = self.ends.range((first, 0, Box::default())..).take_while(move |((slot, ..), _)| *slot <= last);
        leases.map(|((slot, db, key), &ends_at)| ((*slot, *db, &**key), ends_at))
    }

    pub(crate) fn needs_cleaning(&self) -> bool {
        self.added_since_cleaning >= CLEANING_STEP_LEN / 2
    }

    pub(crate) fn clean_some(&mut self, is_lock: impl Fn(LockKey<'_>) -> bool) {
        let mut keys = self.ends.range(std::mem::take(&mut self.cursor)..).map(|(key, _)| key);
        let step = keys.by_ref().take(CLEANING_STEP_LEN);
        let ended: Vec<OwnedLockKey> = step.filter(|(slot, db, key)| !is_lock((*slot, *db, key))).cloned().collect();
        self.cursor = keys.next().cloned().unwrap_or_default();
        self.added_since_cleaning = 0;
        ended.iter().for_each(|key| self.remove(key));
    }

    fn remove(&mut self, key: &OwnedLockKey) {
        if self.ends.remove(key).is_some() {
            self.bytes -= OVERHEAD_BYTES + key.2.len();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cleaning_gets_round_the_whole_table_and_keeps_only_the_leases_of_locks() {
        let mut leases = LockLeases::default();
        (0..1000).for_each(|slot| leases.set((slot, 0, b"key"), 5));
        (0..4).for_each(|_| leases.clean_some(|(slot, ..)| slot % 500 == 0));
        assert!(leases.of_slots(0, u16::MAX).map(|((slot, ..), _)| slot).eq([0, 500]));
        assert_eq!(leases.bytes(), 2 * (OVERHEAD_BYTES + 3));
    }

    #[test]
    fn a_lease_does_not_outlive_a_later_grant_or_renewal_that_comes_without_one() {
        let granted = Change::Put { db: 0, key: b"key", kind: Kind::Lock, value: b"", deadline_ms: Some(9) };
        for change in [granted, Change::Deadline { db: 0, key: b"key", deadline_ms: Some(9) }] {
            let mut leases = LockLeases::default();
            leases.set((1, 0, b"key"), 5);
            leases.forget_replaced(1, change);
            assert!(leases.is_empty() && leases.bytes() == 0);
        }
    }
}
