//! The shard, which holds the entries of some slots with their tables and eviction policy, and its lookups.

mod elements;
mod eviction;
mod inspect;
mod lists;
mod ranges;
mod renewals;
mod streams;
mod tags;
mod transfer;
mod upkeep;
mod writes;

use std::collections::{BTreeMap, VecDeque};

use rand::SeedableRng;
use rand::rngs::SmallRng;

pub use self::elements::Editor;
use self::eviction::OwnedKey;
pub use self::inspect::KeyCount;
pub use self::streams::StreamEditor;
pub use self::transfer::Detached;
use crate::heap_value::HeapValue;
use crate::memory::{Content, Entries, Handle};
use crate::policy::{Previous, Residents, Tracker};
use crate::retention::{Lifetime, UseFrequencies};
use crate::shadow::{Event, Probes};
use crate::table::Index;
use crate::tags::Tags;
use crate::{Cause, Change, ChangeSink, ElementId, Entry, Eviction, Key, KeyHasher, Kind, OutOfMemory, Stats};

/// One step of work expires at most this many elements of each collection.
const ELEMENTS_PER_STEP: usize = 32;

/// The settings that are fixed when a shard is made.
#[derive(Clone, Copy, Debug)]
pub struct ShardConfig {
    /// The number of slots in the whole keyspace.
    pub slot_count: u16,
    /// The number of shards, which is a power of two. A shard is given only slots that are equal modulo this.
    pub shard_count: usize,
    /// Whether to take memory from the system 2 MiB at a time, in huge pages, rather than 128 KiB at a time.
    pub large_regions: bool,
}

/// What a lookup counts as.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// The lookup counts as a hit or a miss, and as a use of the key.
    Read,
    /// The lookup counts as a hit or a miss, but not as a use that would help the key to stay. `TTL` is an example.
    Inspect,
    /// The lookup counts only as a use of the key. It comes before a change to a part of the value.
    Edit,
    /// The lookup counts as nothing. It comes before a write of the value or the deadline, which is a use in itself.
    Update,
}

/// The keys and values of some slots.
///
/// A slot is *led* if this node is its primary. The shard expires and evicts only in led slots. In the others, nothing
/// is removed until a [`Change`] says so, which keeps a follower's copy equal to its primary's.
pub struct Shard<S> {
    entries: Entries,
    index: Index,
    /// Tracks the entries of led slots.
    tracker: Tracker<Entries>,
    /// The configured policy, which may be `auto`. The tracker has the one in charge.
    wanted_eviction: Eviction,
    probes: Probes,
    /// The collections from which single elements are evicted, in the order of their turns.
    element_eviction_keys: VecDeque<OwnedKey>,
    rng: SmallRng,
    frequencies: UseFrequencies,
    tags: Tags,
    /// Whether a key has ever asked for its elements to be renewed.
    has_renewed_elements: bool,
    /// The time of the present command.
    now_ms: u64,
    /// The hash of the last key that the present command renewed, so that two lookups count as one use.
    last_renewed: Option<u64>,
    led: Box<[bool]>,
    /// The slots whose entries may be tracked wrongly, each with the database and position that the sweep has reached.
    unswept: BTreeMap<u16, (u8, u32)>,
    stats: Stats,
    /// The buffer in which a packed collection is rebuilt, or a stream's new entry is encoded.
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
            probes: Probes::new(),
            element_eviction_keys: VecDeque::new(),
            rng: SmallRng::seed_from_u64(0),
            frequencies: UseFrequencies::default(),
            tags: Tags::default(),
            has_renewed_elements: false,
            now_ms: 0,
            last_renewed: None,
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

    /// Sets the hasher that every [`Key`] given to this shard must come from.
    ///
    /// # Panics
    /// It panics if this changes the hasher of a shard that has entries.
    pub fn set_hasher(&mut self, hasher: KeyHasher) {
        assert!(hasher == self.entries.hasher || self.entries.used_bytes() == 0, "the tables depend on the hasher");
        self.entries.hasher = hasher;
    }

    /// Marks the start of a command. Renewals count from this time.
    #[inline]
    pub fn begin_command(&mut self, now_ms: u64) {
        self.now_ms = now_ms;
        self.last_renewed = None;
    }

    /// Starts loading a key's table. This is the first of three steps that load what a lookup will need. Run each step
    /// over a whole batch before the next.
    #[inline]
    pub fn prefetch_table(&self, slot: u16, db: u8) {
        self.index.prefetch_table(slot, db);
    }

    /// Starts loading a key's bucket, which is the second step.
    #[inline]
    pub fn prefetch_bucket(&self, key: &Key<'_>) {
        if let Some(table) = self.index.table(key.slot, key.db) {
            table.prefetch(key.hash);
        }
    }

    /// Starts loading a key's entry, or what inserting it will read if it is missing. This is the third step.
    #[inline]
    pub fn prefetch_entry(&self, key: &Key<'_>) {
        match self.index.table(key.slot, key.db).and_then(|table| table.find(key.hash, |_| true)) {
            Some(handle) => self.entries.prefetch(handle),
            None => self.tracker.prefetch_for_insert(key.hash),
        }
    }

    /// Starts loading the element of a large collection whose name has this hash. This is an optional fourth step.
    #[inline]
    pub fn prefetch_element(&self, key: &Key<'_>, name_hash: u64) {
        let handle = self.index.table(key.slot, key.db).and_then(|table| table.find(key.hash, |_| true));
        if let Some(large) = handle.and_then(|handle| self.entries.get(handle).large()) {
            large.prefetch(name_hash);
        }
    }

    /// Returns the key's entry, unless it is missing or has expired. In a led slot, its expired elements are removed.
    #[inline]
    pub fn get(&mut self, key: &Key<'_>, now_ms: u64, access: Access) -> Option<Entry<'_>> {
        self.look_up(key, now_ms, access).map(|handle| self.entries.get(handle))
    }

    /// Reads the key's entry for the sake of the elements that have these names. Those are removed if they have expired,
    /// but other expired elements may remain, so that the time taken does not depend on how many there are.
    #[inline]
    pub fn get_elements(&mut self, key: &Key<'_>, now_ms: u64, names: &[&[u8]]) -> Option<Entry<'_>> {
        let handle = self.find_live_for(key, now_ms, names.iter().map(|name| ElementId::named(name)));
        self.count_lookup(key, handle, Access::Read).map(|handle| self.entries.get(handle))
    }

    /// Returns the key's entry even if it has expired, and counts no use.
    #[inline]
    pub fn peek(&self, key: &Key<'_>) -> Option<Entry<'_>> {
        self.find(key).map(|handle| self.entries.get(handle))
    }

    /// Whether this node is the slot's primary.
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
        self.count_lookup(key, handle, access)
    }

    /// Counts a lookup that found this handle, or nothing. The entry may move, so its handle is returned.
    #[inline]
    fn count_lookup(&mut self, key: &Key<'_>, handle: Option<Handle>, access: Access) -> Option<Handle> {
        if matches!(access, Access::Read | Access::Inspect) {
            if handle.is_some() {
                self.stats.hits += 1;
            } else {
                self.stats.misses += 1;
            }
        }
        if matches!(access, Access::Inspect | Access::Update) {
            return handle;
        }
        let Some(mut handle) = handle else {
            if access == Access::Read {
                self.report(key.slot, key.hash, |_| Event::Miss);
            }
            return None;
        };
        self.tracker.touch(&mut self.entries, handle.0);
        if self.may_renew(Some(handle)) {
            handle = self.renew(key, handle);
        }
        self.report(key.slot, key.hash, |shard| match access {
            Access::Read => Event::Hit(shard.summary(handle)),
            Access::Edit | Access::Inspect | Access::Update => {
                Event::Write { entry: shard.summary(handle), is_new: false }
            }
        });
        Some(handle)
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

    /// Finds a live key as [`find_live`](Self::find_live) does, but removes only a few expired elements besides these.
    #[inline]
    fn find_live_for<'e>(
        &mut self,
        key: &Key<'_>,
        now_ms: u64,
        ids: impl Iterator<Item = ElementId<'e>>,
    ) -> Option<Handle> {
        let handle = self.find(key)?;
        if !self.entries.get(handle).is_due(now_ms) {
            return Some(handle);
        }
        let handle = self.expire(key, handle, now_ms, ELEMENTS_PER_STEP)?;
        if !self.leads(key.slot) {
            return Some(handle);
        }
        let mut editor = Editor::new(self, *key, self.entries.kind(handle), Some(handle));
        for id in ids {
            if editor.view().get(id).and_then(|element| element.deadline_ms).is_some_and(|ms| ms <= now_ms) {
                editor.expire_element(id);
            }
        }
        drop(editor);
        self.find(key)
    }

    /// Removes an entry that is due, or up to this many of its elements. Returns its handle if the key is still live.
    #[cold]
    fn expire(&mut self, key: &Key<'_>, handle: Handle, now_ms: u64, max_elements: usize) -> Option<Handle> {
        let entry = self.entries.get(handle);
        if !self.leads(key.slot) {
            return (!entry.is_expired(now_ms)).then_some(handle);
        }
        // A packed collection is removed element by element, as it would be if they had expired at different times.
        let is_past = entry.deadline_ms.is_some_and(|deadline_ms| deadline_ms <= now_ms);
        if is_past || entry.large().is_some() && entry.is_expired(now_ms) {
            self.drop_entry(handle, Cause::Expired);
            return None;
        }
        self.edit_without_expiring(*key, entry.kind).expire(now_ms, max_elements);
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
        lifetime: Lifetime,
    ) -> Result<Handle, OutOfMemory> {
        if let Some(old) = old {
            return self.rewrite(key, old, |entries| entries.write(Some(old), key, kind, content, lifetime));
        }
        let handle = self.entries.write(None, key, kind, content, lifetime)?;
        let table = self.index.insert(key, handle, &self.entries);
        table.expiring += u32::from(lifetime.deadline_ms.is_some());
        if self.leads(key.slot) {
            self.tracker.track(&mut self.entries, handle.0);
        }
        self.report(key.slot, key.hash, |shard| Event::Write { entry: shard.summary(handle), is_new: true });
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
        let previous = Previous { id: old.0, bytes: self.entries.bytes(old.0) };
        let was_expiring = expires(&self.entries, old);
        let had_retention = self.entries.has_retention(old);
        let handle = change(&mut self.entries)?;
        self.tracker.moved(&mut self.entries, previous, handle.0);
        let may_be_exempt = had_retention || self.entries.has_retention(handle) || !self.eviction().evicts_any_key();
        if may_be_exempt && self.leads(key.slot) {
            self.tracker.track(&mut self.entries, handle.0);
        }
        let table = self.index.table_mut(key.slot, key.db).expect("the key was found");
        table.expiring = table.expiring - was_expiring + expires(&self.entries, handle);
        if handle != old {
            table.replace(key.hash, old, handle);
        }
        Ok(handle)
    }

    /// Changes an entry's heap value, if it has one, and tells the policy of its new size. No change is emitted.
    #[inline]
    fn edit_heap_value<T>(&mut self, handle: Handle, edit: impl FnOnce(&mut HeapValue) -> T) -> Option<T> {
        let (result, growth) = self.entries.edit_heap_value(handle, edit)?;
        if growth != 0 {
            let previous = Previous { id: handle.0, bytes: self.entries.bytes(handle.0).wrapping_add_signed(-growth) };
            self.tracker.moved(&mut self.entries, previous, handle.0);
        }
        Some(result)
    }

    /// Removes and frees an entry, and tells the sink. Other handles stay valid.
    fn drop_entry(&mut self, handle: Handle, cause: Cause) {
        if self.unlink(handle, cause) {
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
    fn unlink(&mut self, handle: Handle, cause: Cause) -> bool {
        self.tracker.untrack(&mut self.entries, handle.0);
        let key = self.entries.key(handle);
        let expires = self.entries.get(handle).deadline_ms.is_some();
        let was_there = self.index.remove(&key, handle, expires, &self.entries);
        if was_there {
            self.tags.set(&key, &[]);
        }
        if cause != Cause::Evicted {
            self.report(key.slot, key.hash, |_| Event::Delete);
        }
        was_there
    }
}
