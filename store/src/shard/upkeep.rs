//! Does a shard's background work in bounded steps: expiry, freeing cleared tables, compaction and sweeps.

use super::{ELEMENTS_PER_STEP, Shard};
use crate::memory::Handle;
use crate::policy::Residents;
use crate::{Cause, ChangeSink, DatabaseSet, databases_in};

/// How long an expired entry of a followed slot is left to its primary before its page is looked at again.
const FOLLOWER_RECHECK_MS: u64 = 1000;

impl<S: ChangeSink> Shard<S> {
    /// Sets whether this node leads the slot.
    pub fn set_leading(&mut self, slot: u16, leading: bool) {
        if std::mem::replace(&mut self.led[usize::from(slot)], leading) != leading {
            self.sweep_later(slot);
        }
    }

    /// Says in which databases no key may be evicted.
    pub fn protect(&mut self, databases: DatabaseSet) {
        if self.entries.databases.protect(databases) {
            self.sweep_all_later();
        }
    }

    /// Does one bounded step of each kind of background work. Returns false if there was none.
    pub fn upkeep(&mut self, now_ms: u64) -> bool {
        let freed = self.expire_page(now_ms) | self.free_discarded() | self.entries.collect_garbage();
        freed | self.compact() | self.entries.repack() | self.sweep() | self.switch_policy()
    }

    /// Whether some keys have yet to be checked since their slot's primary, or the rules of eviction, changed.
    pub fn is_sweeping(&self) -> bool {
        !self.unswept.is_empty()
    }

    fn expire_page(&mut self, now_ms: u64) -> bool {
        let Some(expiring) = self.entries.take_due_page(now_ms) else { return false };
        let mut collections: Vec<(u16, u8, Vec<u8>)> = Vec::new();
        for (handle, due_ms) in expiring {
            let (slot, db, key) = self.entries.address(handle);
            if due_ms > now_ms {
                self.entries.defer(handle, due_ms);
            } else if !self.leads(slot) {
                self.entries.defer(handle, now_ms + FOLLOWER_RECHECK_MS);
            } else if self.entries.get(handle).deadline_ms.is_some_and(|deadline_ms| deadline_ms <= now_ms) {
                self.drop_entry(handle, Cause::Expired);
            } else {
                collections.push((slot, db, key.into()));
            }
        }
        // Editing one entry can move the others, so the collections are looked up again by key.
        for (slot, db, bytes) in collections {
            let key = self.hasher().key(slot, db, &bytes);
            if let Some(handle) =
                self.find(&key).and_then(|handle| self.expire(&key, handle, now_ms, ELEMENTS_PER_STEP))
            {
                self.entries.schedule(handle);
            }
        }
        true
    }

    /// Frees a bounded number of the entries of cleared tables. Returns false if there were none.
    pub(super) fn free_discarded(&mut self) -> bool {
        if !self.index.has_discarded() {
            return false;
        }
        let handles = self.index.drain_discarded();
        handles.iter().for_each(|&handle| self.entries.prefetch(handle));
        for &handle in &handles {
            self.tracker.untrack(&mut self.entries, handle.0);
            self.entries.free(handle);
        }
        // Each hole costs at most one move to close, and one to empty a region.
        let mut moves_left: usize = 2 * handles.len();
        while moves_left > 0
            && let Some(moves) = self.compact_counting()
        {
            moves_left = moves_left.saturating_sub(moves.max(1));
        }
        true
    }

    /// Vacates one page or gives back one region, if too much space is free, and returns whether it did. Any handle may
    /// be invalid afterwards.
    #[inline]
    pub(super) fn compact(&mut self) -> bool {
        self.compact_counting().is_some()
    }

    /// Compacts as [`compact`](Self::compact) does. Returns how many entries moved, or `None` if there was nothing to
    /// do.
    #[inline]
    fn compact_counting(&mut self) -> Option<usize> {
        let Some(page) = self.entries.page_to_vacate() else { return self.entries.trim().then_some(0) };
        let mut moves: usize = 0;
        self.entries.vacate(page, |entries, previous, handle| {
            self.index.replace(&entries.key(handle), Handle(previous.id), handle);
            self.tracker.moved(entries, previous, handle.0);
            moves += 1;
        });
        Some(moves)
    }

    pub(super) fn sweep_all_later(&mut self) {
        for slot in 0..self.led.len() as u16 {
            if self.leads(slot) {
                self.sweep_later(slot);
            }
        }
    }

    fn sweep_later(&mut self, slot: u16) {
        if databases_in(slot).any(|db| self.count(slot, db).keys > 0) {
            self.unswept.insert(slot, (0, 0));
        }
    }

    /// Does one step of a *sweep*, which brings the tracking of a slot's entries in line with whether the slot is led
    /// and whether they may be evicted. It also removes those that expired while the slot was not led. Returns false if
    /// no slot needs a sweep.
    pub(super) fn sweep(&mut self) -> bool {
        let Some((slot, (first_db, from))) = self.unswept.pop_first() else { return false };
        let Some(db) = databases_in(slot).find(|&db| db >= first_db && self.count(slot, db).keys > 0) else {
            return true;
        };
        let table = self.index.table(slot, db).expect("it has keys");
        let mut found: Vec<(u32, Handle)> = Vec::new();
        let next = table.scan(if db == first_db { from } else { 0 }, &self.entries, &mut found);
        for (_, handle) in found {
            if self.leads(slot) && self.entries.deadline_ms(handle.0).is_some_and(|ms| ms <= self.now_ms) {
                self.drop_entry(handle, Cause::Expired);
            } else if self.leads(slot) {
                self.tracker.track(&mut self.entries, handle.0);
            } else {
                self.tracker.untrack(&mut self.entries, handle.0);
            }
        }
        let resume_at = next.map(|position| (db, position)).or_else(|| Some((db.checked_add(1)?, 0)));
        self.unswept.extend(resume_at.map(|resume_at| (slot, resume_at)));
        true
    }
}
