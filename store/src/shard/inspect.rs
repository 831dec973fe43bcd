//! Reads a shard's sizes and counts, scans its keys and checks its invariants, without changing it.

use std::ops::ControlFlow;

use super::Shard;
use crate::memory::Handle;
use crate::policy::Residents;
use crate::{ChangeSink, DATABASES, Entry, Key, Stats};

/// The keys of one slot in one database, including those that have expired and are not yet removed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct KeyCount {
    /// How many of the keys have a deadline.
    pub keys: u64,
    pub expiring: u64,
}

impl<S: ChangeSink> Shard<S> {
    pub fn stats(&self) -> Stats {
        self.stats
    }

    /// The memory of the entries, their tables and the policy.
    #[inline]
    pub fn used_bytes(&self) -> usize {
        self.entries.used_bytes()
            + self.entries.gap_bytes()
            + self.index.bytes()
            + self.tracker.heap_bytes()
            + self.probes.heap_bytes()
            + self.frequencies.heap_bytes()
            + self.tags.heap_bytes()
    }

    /// The part of [`used_bytes`](Self::used_bytes) that is entries, led or followed.
    pub fn entry_bytes(&self) -> usize {
        self.entries.used_bytes()
    }

    /// The memory of the entries and their tags.
    pub fn entry_and_tag_bytes(&self) -> usize {
        self.entries.used_bytes() + self.tags.heap_bytes()
    }

    /// The part of [`entry_bytes`](Self::entry_bytes) that is in led slots.
    pub fn led_bytes(&self) -> usize {
        self.tracker.tracked_bytes()
    }

    /// The part of [`led_bytes`](Self::led_bytes) that the policy chooses from.
    pub fn evictable_bytes(&self) -> usize {
        self.tracker.evictable_bytes()
    }

    /// The part of [`led_bytes`](Self::led_bytes) that is pinned.
    pub fn pinned_bytes(&self) -> usize {
        self.tracker.pinned_bytes()
    }

    /// The part of [`entry_bytes`](Self::entry_bytes) that is in [protected](Self::protect) databases.
    pub fn protected_bytes(&self) -> usize {
        self.entries.databases.protected_bytes()
    }

    /// The part of [`led_bytes`](Self::led_bytes) that is in protected databases.
    pub fn led_protected_bytes(&self) -> usize {
        self.tracker.protected_bytes()
    }

    /// The part of [`entry_bytes`](Self::entry_bytes) that is in this database.
    pub fn database_bytes(&self, db: u8) -> usize {
        self.entries.databases.of(db)
    }

    /// Memory held beyond [`used_bytes`](Self::used_bytes): holes and free pages, which compaction bounds.
    pub fn slack_bytes(&self) -> usize {
        self.entries.slack_bytes()
    }

    /// The memory of one key's entry.
    pub fn bytes_of(&self, key: &Key<'_>) -> Option<usize> {
        self.find(key).map(|handle| self.entries.bytes(handle.0))
    }

    pub fn count(&self, slot: u16, db: u8) -> KeyCount {
        let table = self.index.table(slot, db);
        table.map(|table| KeyCount { keys: table.len() as u64, expiring: table.expiring.into() }).unwrap_or_default()
    }

    /// Visits the slot's entries from a position (zero at first), expired ones included, until `visit` breaks.
    /// Returns the position to resume from, or `None` at the end.
    ///
    /// Whatever changes between calls, a key that exists throughout is visited exactly once.
    pub fn scan(
        &self,
        slot: u16,
        db: u8,
        mut from: u32,
        mut visit: impl FnMut(Entry<'_>) -> ControlFlow<()>,
    ) -> Option<u32> {
        let table = self.index.table(slot, db)?;
        let mut found: Vec<(u32, Handle)> = Vec::new();
        loop {
            found.clear();
            let next = table.scan(from, &self.entries, &mut found);
            // A cursor cannot tell apart keys that share a position, so they are all visited in one call.
            for keys in found.chunk_by(|a, b| a.0 == b.0) {
                if keys.iter().fold(false, |stop, &(_, handle)| visit(self.entries.get(handle)).is_break() | stop) {
                    return keys[0].0.checked_add(1);
                }
            }
            from = next?;
        }
    }

    /// Checks the shard's invariants. It is slow, and meant for tests.
    ///
    /// # Panics
    /// It panics if an invariant is broken.
    pub fn validate(&self, now_ms: u64) {
        let (mut entry_bytes, mut tracked_bytes) = (self.entries.garbage_bytes(), 0);
        let mut database_bytes = [0; DATABASES];
        for (table, live) in self.index.tables() {
            assert_eq!(table.handles().count(), table.len());
            let mut expiring = 0;
            for handle in table.handles() {
                let key = self.entries.key(handle);
                let tracked = self.tracker.tracks(&self.entries, handle.0);
                assert_eq!(table.find(key.hash, |found| self.entries.get(found).key == key.bytes), Some(handle));
                assert!(!live || self.unswept.contains_key(&key.slot) || tracked == self.leads(key.slot));
                let entry = self.entries.get(handle);
                assert!(!live || entry.due_ms().is_none_or(|ms| self.entries.due_ms(handle) <= ms.max(now_ms) + 1000));
                if let Some(stream) = entry.stream() {
                    stream.validate();
                }
                assert!(!entry.kind.is_collection() || !entry.collection().is_empty());
                expiring += u32::from(entry.deadline_ms.is_some());
                entry_bytes += self.entries.bytes(handle.0);
                database_bytes[usize::from(key.db)] += self.entries.bytes(handle.0);
                tracked_bytes += usize::from(tracked) * self.entries.bytes(handle.0);
            }
            assert!(!live || table.expiring == expiring);
        }
        assert_eq!((entry_bytes, tracked_bytes), (self.entry_bytes(), self.led_bytes()));
        assert!((0..=u8::MAX).map(|db| self.database_bytes(db)).eq(database_bytes));
    }
}
