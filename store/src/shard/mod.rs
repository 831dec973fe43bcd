//! A shard: the entries of some slots, with their tables and eviction policy.

mod elements;
mod inspect;
mod lists;
mod tracker;
mod transfer;
mod upkeep;

use std::collections::BTreeMap;

pub use self::elements::Editor;
pub use self::inspect::KeyCount;
use self::tracker::Tracker;
pub use self::transfer::Detached;
use crate::memory::{Content, Entries, Handle};
use crate::policy::{Residents, Was};
use crate::table::Index;
use crate::{Cause, Change, ChangeSink, DATABASES, Entry, Eviction, Key, KeyHasher, Kind, OutOfMemory};

/// A cleared table of at most this many keys is freed at once. Larger ones are left to [`Shard::upkeep`].
const FREE_AT_ONCE_KEYS: usize = 256;

#[derive(Clone, Copy, Debug)]
pub struct ShardConfig {
    pub slot_count: u16,
    /// A power of two. A shard is given only slots that are equal modulo this.
    pub shard_count: usize,
    /// Whether to take memory from the system 2 MiB at a time, in huge pages, rather than 128 KiB at a time.
    pub large_regions: bool,
}

/// What a lookup counts as.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// A hit or a miss, and a use of the key.
    Read,
    /// A hit or a miss, as for `TTL`, but no reason to keep the key.
    Inspect,
    /// A use of the key: the first half of a change to a part of its value.
    Edit,
    /// Nothing: the first half of a write that replaces the value or the deadline, which is a use in itself.
    Update,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stats {
    pub hits: u64,
    pub misses: u64,
    pub expired: u64,
    pub expired_elements: u64,
    pub evicted: u64,
}

/// The data of some slots.
///
/// A slot is *led* or not. The shard expires and evicts only in led slots. In the others, nothing goes until a
/// [`Change`] says so, which keeps a follower's copy equal to its primary's.
pub struct Shard<S> {
    entries: Entries,
    index: Index,
    tracker: Tracker,
    wanted_eviction: Eviction,
    led: Box<[bool]>,
    /// Slots whose entries may be tracked wrongly, with the database and position that the sweep has reached.
    unswept: BTreeMap<u16, (u8, u32)>,
    stats: Stats,
    /// Where a packed collection is rebuilt.
    scratch: Vec<u8>,
    pub sink: S,
}

impl<S: ChangeSink> Shard<S> {
    pub fn new(config: ShardConfig, sink: S) -> Self {
        Self {
            entries: Entries::new(KeyHasher::default(), config.large_regions),
            index: Index::new(config.slot_count, config.shard_count),
            tracker: Tracker::new(Eviction::default()),
            wanted_eviction: Eviction::default(),
            led: vec![false; config.slot_count.into()].into(),
            unswept: BTreeMap::new(),
            stats: Stats::default(),
            scratch: Vec::new(),
            sink,
        }
    }

    pub fn hasher(&self) -> KeyHasher {
        self.entries.hasher
    }

    /// # Panics
    /// If this changes the hasher of a shard that has entries.
    pub fn set_hasher(&mut self, hasher: KeyHasher) {
        assert!(hasher == self.entries.hasher || self.entries.used_bytes() == 0, "the tables depend on the hasher");
        self.entries.hasher = hasher;
    }

    /// The first of three steps that load what a lookup will need. Run each over a whole batch before the next.
    #[inline]
    pub fn prefetch_table(&self, slot: u16, db: u8) {
        self.index.prefetch_table(slot, db);
    }

    #[inline]
    pub fn prefetch_bucket(&self, key: &Key<'_>) {
        if let Some(table) = self.index.table(key.slot, key.db) {
            table.prefetch(key.hash);
        }
    }

    #[inline]
    pub fn prefetch_entry(&self, key: &Key<'_>) {
        if let Some(handle) = self.index.table(key.slot, key.db).and_then(|table| table.find(key.hash, |_| true)) {
            self.entries.prefetch(handle);
        }
    }

    /// The key's entry, unless it is missing or has expired. In a led slot, its expired elements are gone too.
    #[inline]
    pub fn get(&mut self, key: &Key<'_>, now_ms: u64, access: Access) -> Option<Entry<'_>> {
        self.look_up(key, now_ms, access).map(|handle| self.entries.get(handle))
    }

    /// The key's entry, whatever has expired.
    #[inline]
    pub fn peek(&self, key: &Key<'_>) -> Option<Entry<'_>> {
        self.find(key).map(|handle| self.entries.get(handle))
    }

    /// Makes the key hold a string.
    #[inline]
    pub fn put(&mut self, key: &Key<'_>, value: &[u8], deadline_ms: Option<u64>) -> Result<(), OutOfMemory> {
        self.put_as(key, Kind::String, value, deadline_ms)
    }

    /// Makes the key hold bytes of a kind that is not a collection.
    #[inline]
    pub fn put_as(
        &mut self,
        key: &Key<'_>,
        kind: Kind,
        value: &[u8],
        deadline_ms: Option<u64>,
    ) -> Result<(), OutOfMemory> {
        debug_assert!(!kind.is_collection());
        let old = self.find(key);
        old.inspect(|&old| self.tracker.touch(&mut self.entries, old));
        self.store(key, old, kind, Content::Bytes(value), deadline_ms)?;
        self.sink.emit(key.slot, Change::Put { db: key.db, key: key.bytes, kind, value, deadline_ms });
        self.compact();
        Ok(())
    }

    /// Overwrites or extends the key's bytes, if it has bytes. Zeros fill any gap.
    pub fn patch(&mut self, key: &Key<'_>, offset: usize, bytes: &[u8]) -> Result<(), OutOfMemory> {
        if let Some(old) = self.find(key)
            && let kind = self.entries.get(old).kind
            && !kind.is_collection()
        {
            self.rewrite(key, old, |entries| entries.patch(old, key, offset, bytes))?;
            self.sink.emit(key.slot, Change::Patch { db: key.db, key: key.bytes, kind, offset, bytes });
            self.compact();
        }
        Ok(())
    }

    /// Changes the deadline of the key, if the shard has it.
    pub fn set_deadline(&mut self, key: &Key<'_>, deadline_ms: Option<u64>) -> Result<(), OutOfMemory> {
        if let Some(old) = self.find(key) {
            self.tracker.touch(&mut self.entries, old);
            self.rewrite(key, old, |entries| entries.set_deadline(old, deadline_ms))?;
            self.sink.emit(key.slot, Change::Deadline { db: key.db, key: key.bytes, deadline_ms });
            self.compact();
        }
        Ok(())
    }

    /// Deletes the key, and returns whether it existed.
    pub fn remove(&mut self, key: &Key<'_>, now_ms: u64) -> bool {
        let Some(handle) = self.find(key) else { return false };
        let is_live = !self.entries.get(handle).is_expired(now_ms);
        if is_live || self.leads(key.slot) {
            self.drop_entry(handle, if is_live { Cause::Deleted } else { Cause::Expired });
            self.compact();
        }
        is_live
    }

    /// Deletes the key if the shard has it, expired or not.
    pub fn discard(&mut self, key: &Key<'_>, cause: Cause) {
        if let Some(handle) = self.find(key) {
            self.drop_entry(handle, cause);
            self.compact();
        }
    }

    /// Deletes the slot's keys in one database, in constant time.
    pub fn clear(&mut self, slot: u16, db: u8) {
        let keys = self.index.discard(slot, db);
        if keys > 0 {
            self.sink.emit(slot, Change::Clear { db });
            if keys <= FREE_AT_ONCE_KEYS {
                self.free_discarded();
            }
        }
    }

    /// Deletes the slot's keys in every database.
    pub fn clear_slot(&mut self, slot: u16) {
        (0..DATABASES).for_each(|db| self.clear(slot, db));
    }

    /// Repeats a change that another shard emitted.
    pub fn apply(&mut self, slot: u16, change: Change<'_>) -> Result<(), OutOfMemory> {
        let hasher = self.hasher();
        let at = |db: u8, key| hasher.key(slot, db, key);
        match change {
            Change::Put { db, key, kind, value, deadline_ms } => self.put_as(&at(db, key), kind, value, deadline_ms)?,
            Change::Patch { db, key, offset, bytes, .. } => self.patch(&at(db, key), offset, bytes)?,
            Change::PutElement { db, key, kind, element } => _ = self.edit_as_it_is(at(db, key), kind).put(&element)?,
            Change::RemoveElement { db, key, kind, id, cause } => {
                _ = self.edit_as_it_is(at(db, key), kind).remove_for(id, cause)
            }
            Change::Deadline { db, key, deadline_ms } => self.set_deadline(&at(db, key), deadline_ms)?,
            Change::Rename { db, key, to_db, to } => self.rename(&at(db, key), &at(to_db, to))?,
            Change::Remove { db, key, cause } => self.discard(&at(db, key), cause),
            Change::Clear { db } => self.clear(slot, db),
        }
        Ok(())
    }

    #[inline]
    pub fn leads(&self, slot: u16) -> bool {
        self.led[usize::from(slot)]
    }

    #[inline]
    fn find(&self, key: &Key<'_>) -> Option<Handle> {
        self.index.table(key.slot, key.db)?.find(key.hash, |handle| self.entries.get(handle).key == key.bytes)
    }

    #[inline]
    fn look_up(&mut self, key: &Key<'_>, now_ms: u64, access: Access) -> Option<Handle> {
        let handle = self.find_live(key, now_ms);
        if matches!(access, Access::Read | Access::Inspect) {
            *if handle.is_some() { &mut self.stats.hits } else { &mut self.stats.misses } += 1;
        }
        if matches!(access, Access::Read | Access::Edit) {
            self.tracker.touch(&mut self.entries, handle?);
        }
        handle
    }

    #[inline]
    fn find_live(&mut self, key: &Key<'_>, now_ms: u64) -> Option<Handle> {
        let handle = self.find(key)?;
        if self.entries.get(handle).is_due(now_ms) {
            self.expire(key, handle, now_ms, usize::MAX)
        } else {
            Some(handle)
        }
    }

    /// Removes an entry that is due, or up to this many of its elements. Returns it if it still exists.
    #[cold]
    fn expire(&mut self, key: &Key<'_>, handle: Handle, now_ms: u64, max_elements: usize) -> Option<Handle> {
        let entry = self.entries.get(handle);
        if !self.leads(key.slot) {
            return (!entry.is_expired(now_ms)).then_some(handle);
        }
        // A small collection goes element by element, as it would had they expired at different times.
        let is_past = entry.deadline_ms.is_some_and(|deadline_ms| deadline_ms <= now_ms);
        if is_past || entry.large.is_some() && entry.is_expired(now_ms) {
            self.drop_entry(handle, Cause::Expired);
            return None;
        }
        self.edit_as_it_is(*key, entry.kind).expire(now_ms, max_elements);
        self.find(key)
    }

    /// Writes an entry, in place of `old` if there is one.
    #[inline]
    fn store(
        &mut self,
        key: &Key<'_>,
        old: Option<Handle>,
        kind: Kind,
        content: Content<'_>,
        deadline_ms: Option<u64>,
    ) -> Result<Handle, OutOfMemory> {
        if let Some(old) = old {
            return self.rewrite(key, old, |entries| entries.write(Some(old), key, kind, content, deadline_ms));
        }
        let handle = self.entries.write(None, key, kind, content, deadline_ms)?;
        let table = self.index.insert(key, handle, |handle| self.entries.hash(handle.0));
        table.expiring += u32::from(deadline_ms.is_some());
        if self.leads(key.slot) {
            self.tracker.track(&mut self.entries, handle);
        }
        Ok(handle)
    }

    /// Changes an existing entry, and keeps its table and the policy in step. The caller compacts when it is done.
    #[inline]
    fn rewrite(
        &mut self,
        key: &Key<'_>,
        old: Handle,
        change: impl FnOnce(&mut Entries) -> Result<Handle, OutOfMemory>,
    ) -> Result<Handle, OutOfMemory> {
        let expires = |entries: &Entries, handle| u32::from(entries.get(handle).deadline_ms.is_some());
        let (was, expired) = (Was { id: old.0, bytes: self.entries.bytes(old.0) }, expires(&self.entries, old));
        let handle = change(&mut self.entries)?;
        self.tracker.moved(&mut self.entries, was, handle);
        let table = self.index.table_mut(key.slot, key.db).expect("the key was found");
        table.expiring = table.expiring - expired + expires(&self.entries, handle);
        if handle != old {
            table.replace(key.hash, old, handle);
        }
        Ok(handle)
    }

    /// Removes an entry from everything, and tells the sink. Other handles stay valid.
    fn drop_entry(&mut self, handle: Handle, cause: Cause) {
        if self.unlink(handle) {
            let (slot, db, key) = self.entries.address(handle);
            if self.led[usize::from(slot)] {
                self.stats.expired += u64::from(cause == Cause::Expired);
                self.stats.evicted += u64::from(cause == Cause::Evicted);
            }
            self.sink.emit(slot, Change::Remove { db, key, cause });
        }
        self.entries.free(handle);
    }

    /// Takes an entry out of its table and the policy. Returns false if that table had been cleared.
    fn unlink(&mut self, handle: Handle) -> bool {
        self.tracker.untrack(&mut self.entries, handle);
        let (key, expires) = (self.entries.key(handle), self.entries.get(handle).deadline_ms.is_some());
        self.index.remove(&key, handle, expires, |handle| self.entries.hash(handle.0))
    }
}
