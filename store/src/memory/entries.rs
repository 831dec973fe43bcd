//! Reads and writes entries in the arena's cells.

use super::arena::{Arena, Handle, OutOfMemory, Page};
use super::deadlines::Deadlines;
use super::header::{DEADLINE_AT, Header, LINKS_AT, STATE_AT, array};
use super::size_class::MAX_CELL_BYTES;
use super::spills::{Spill, Spills};
use crate::database::DatabaseBytes;
use crate::heap_value::HeapValue;
use crate::policy::{Capacity, Id, Previous, Residents, Tracked};
use crate::retention::Lifetime;
use crate::{Entry, Key, KeyHasher, Kind, PrefixRules, Retention};

/// A value to store.
pub(crate) enum Content<'a> {
    Bytes(&'a [u8]),
    Heap(Box<HeapValue>),
}

/// All the entries of a shard, each of which is reached by its handle.
pub(crate) struct Entries {
    arena: Arena,
    deadlines: Deadlines,
    spills: Spills,
    pub(crate) hasher: KeyHasher,
    pub(crate) prefixes: PrefixRules,
    pub(crate) databases: DatabaseBytes,
    capacity: Capacity,
}

impl Entries {
    pub(crate) fn new(hasher: KeyHasher, large_regions: bool) -> Self {
        Self {
            arena: Arena::new(large_regions),
            deadlines: Deadlines::default(),
            spills: Spills::default(),
            hasher,
            prefixes: PrefixRules::default(),
            databases: DatabaseBytes::default(),
            capacity: Capacity::default(),
        }
    }

    pub(crate) fn used_bytes(&self) -> usize {
        self.arena.live_bytes() + self.spills.bytes()
    }

    /// Returns an allowance for the gaps between the leaves of large collections, which the allocator cannot give back
    /// until they are [repacked](Self::repack).
    pub(crate) fn gap_bytes(&self) -> usize {
        self.spills.large_bytes() / 10
    }

    /// The part of [`used_bytes`](Self::used_bytes) that is removed collections which are not yet freed.
    pub(crate) fn garbage_bytes(&self) -> usize {
        self.spills.garbage_bytes()
    }

    /// Frees a bounded amount of garbage. Returns false if there was none.
    pub(crate) fn collect_garbage(&mut self) -> bool {
        self.spills.collect_garbage()
    }

    /// Does a bounded step of closing the gaps on the heap. Returns false if there was nothing to do.
    pub(crate) fn repack(&mut self) -> bool {
        self.spills.repack()
    }

    /// Memory taken from the system that holds no entry.
    pub(crate) fn slack_bytes(&self) -> usize {
        self.arena.mapped_bytes() - self.arena.live_bytes()
    }

    #[inline]
    pub(crate) fn prefetch(&self, handle: Handle) {
        self.arena.prefetch(handle, 3);
    }

    #[inline]
    pub(crate) fn kind(&self, handle: Handle) -> Kind {
        self.header(handle).kind()
    }

    // This is always inlined, so that each caller computes only the fields that it uses.
    #[inline(always)]
    pub(crate) fn get(&self, handle: Handle) -> Entry<'_> {
        let cell = self.arena.cell(handle);
        let header = Header::read(cell);
        let ((key, value), heap_value) = if header.is_spilled() {
            let spill = self.spills.get(spill_index(cell, header));
            (spill.bytes.split_at(spill.key_len), spill.heap_value.as_deref())
        } else {
            (cell[header.body_at()..header.end()].split_at(header.key_len()), None)
        };
        let retention = if header.has_retention() { retention(cell, header) } else { Retention::default() };
        Entry { key, kind: header.kind(), value, deadline_ms: deadline(cell, header), retention, heap_value }
    }

    pub(crate) fn key(&self, handle: Handle) -> Key<'_> {
        let (slot, db, bytes) = self.address(handle);
        self.hasher.key(slot, db, bytes)
    }

    /// Returns the entry's slot, database and key.
    pub(crate) fn address(&self, handle: Handle) -> (u16, u8, &[u8]) {
        let header = self.header(handle);
        (header.slot(), header.db(), self.get(handle).key)
    }

    pub(crate) fn slot(&self, handle: Handle) -> u16 {
        self.header(handle).slot()
    }

    #[inline]
    pub(crate) fn has_retention(&self, handle: Handle) -> bool {
        self.header(handle).has_retention()
    }

    /// Writes an entry. If it replaces `old`, it inherits the bytes that the eviction policy keeps there.
    #[inline]
    pub(crate) fn write(
        &mut self,
        old: Option<Handle>,
        key: &Key<'_>,
        kind: Kind,
        content: Content<'_>,
        lifetime: Lifetime,
    ) -> Result<Handle, OutOfMemory> {
        let (value, heap_value) = match content {
            Content::Bytes(value) => (value, None),
            Content::Heap(value) => (&[][..], Some(value)),
        };
        let header = Header::new(key, kind, heap_value.is_none().then_some(value.len()), &lifetime);
        let spill = if header.is_spilled() { Some(Spill::new(key.bytes, value, heap_value)?) } else { None };
        let old_spill = old.and_then(|old| self.spill_of(old));
        let handle = self.place(old, header, lifetime)?;
        match spill {
            None => self.write_body(handle, header, key.bytes, value),
            Some(spill) => {
                self.databases.resize(key.db, 0, spill.charged_bytes());
                let index = self.spills.add(spill);
                self.write_body(handle, header, &[], &index.to_le_bytes());
            }
        }
        if let Some(index) = old_spill {
            self.free_spill(key.db, index);
        }
        if kind.is_collection() {
            self.schedule(handle);
        }
        Ok(handle)
    }

    /// Overwrites part of a value, after padding it with zeros if it is too short. The entry may move.
    pub(crate) fn patch(
        &mut self,
        old: Handle,
        key: &Key<'_>,
        offset: usize,
        bytes: &[u8],
    ) -> Result<Handle, OutOfMemory> {
        let header = self.header(old);
        let end = offset + bytes.len();
        if let Some(index) = self.spill_of(old).filter(|&index| self.spills.get(index).can_reach(end)) {
            return self.edit_spill(key.db, index, |spill| {
                spill.lengthen(end)?;
                spill.bytes[spill.key_len..][offset..end].copy_from_slice(bytes);
                Ok(old)
            });
        }
        let entry @ Entry { kind, value, .. } = self.get(old);
        if end <= value.len() {
            self.arena.cell_mut(old)[header.body_at() + header.key_len()..][offset..end].copy_from_slice(bytes);
            return Ok(old);
        }
        let mut longer = value.to_vec();
        longer.resize(offset, 0);
        longer.extend_from_slice(bytes);
        self.write(Some(old), key, kind, Content::Bytes(&longer), entry.lifetime())
    }

    /// Changes an entry's heap value, if it has one. Also returns by how many bytes the value grew.
    #[inline]
    pub(crate) fn edit_heap_value<T>(
        &mut self,
        handle: Handle,
        edit: impl FnOnce(&mut HeapValue) -> T,
    ) -> Option<(T, isize)> {
        let (result, growth) = self.spills.edit_heap_value(self.spill_of(handle)?, edit)?;
        self.databases.grow(self.header(handle).db(), growth);
        Some((result, growth))
    }

    /// Takes the heap value, if any, out of an entry that is about to be freed.
    pub(crate) fn take_heap_value(&mut self, handle: Handle) -> Option<Box<HeapValue>> {
        self.edit_spill(self.header(handle).db(), self.spill_of(handle)?, |spill| spill.heap_value.take())
    }

    /// Changes an entry's deadline and retention. Gaining or losing either changes the entry's size, and may move it.
    pub(crate) fn set_lifetime(&mut self, old: Handle, lifetime: Lifetime) -> Result<Handle, OutOfMemory> {
        let before = self.header(old);
        let after = before.with_lifetime(&lifetime);
        if before.body_at() == after.body_at() {
            return self.place(Some(old), after, lifetime);
        }
        let body: Vec<u8> = self.arena.cell(old)[before.body_at()..before.end()].to_vec();
        let (key, value) = body.split_at(before.key_len());
        if after.end() > MAX_CELL_BYTES {
            let key = self.hasher.key(before.slot(), before.db(), key);
            return self.write(Some(old), &key, before.kind(), Content::Bytes(value), lifetime);
        }
        let handle = self.place(Some(old), after, lifetime)?;
        self.write_body(handle, after, key, value);
        self.schedule(handle);
        Ok(handle)
    }

    pub(crate) fn free(&mut self, handle: Handle) {
        let header = self.header(handle);
        if let Some(index) = self.spill_of(handle) {
            self.free_spill(header.db(), index);
        }
        self.databases.resize(header.db(), header.class().cell_bytes(), 0);
        self.arena.free(handle, header.class());
    }

    fn edit_spill<T>(&mut self, db: u8, index: usize, change: impl FnOnce(&mut Spill) -> T) -> T {
        let before = self.spills.get(index).charged_bytes();
        let result = self.spills.edit(index, change);
        self.databases.resize(db, before, self.spills.get(index).charged_bytes());
        result
    }

    fn free_spill(&mut self, db: u8, index: usize) {
        self.databases.resize(db, self.spills.get(index).charged_bytes(), 0);
        self.spills.free(index);
    }

    /// Finds a cell for `header` and fills in everything before the key. Reuses or frees the cell `old`.
    #[inline]
    fn place(&mut self, old: Option<Handle>, header: Header, lifetime: Lifetime) -> Result<Handle, OutOfMemory> {
        let class = header.class();
        let (handle, owner) = match old.map(|old| (old, self.header(old))) {
            None => {
                let handle = self.arena.allocate(class)?;
                self.databases.resize(header.db(), 0, class.cell_bytes());
                (handle, 0)
            }
            Some((old, before)) if before.class() == class => (old, before.owner()),
            Some((old, before)) => {
                let handle = self.arena.allocate(class)?;
                let policy_bytes: [u8; DEADLINE_AT - STATE_AT] = array(self.arena.cell(old), STATE_AT);
                self.arena.cell_mut(handle)[STATE_AT..DEADLINE_AT].copy_from_slice(&policy_bytes);
                self.arena.free(old, before.class());
                self.databases.resize(header.db(), before.class().cell_bytes(), class.cell_bytes());
                (handle, before.owner())
            }
        };
        let cell = self.arena.cell_mut(handle);
        header.with_owner(owner).write(cell);
        if header.has_retention() {
            cell[header.retention_at()..header.body_at()].copy_from_slice(&lifetime.retention.encode());
        }
        if let Some(deadline_ms) = lifetime.deadline_ms {
            cell[DEADLINE_AT..DEADLINE_AT + 8].copy_from_slice(&deadline_ms.to_le_bytes());
            self.deadlines.lower(handle.page(), deadline_ms);
        }
        Ok(handle)
    }

    #[inline]
    fn write_body(&mut self, handle: Handle, header: Header, key: &[u8], value: &[u8]) {
        let body = &mut self.arena.cell_mut(handle)[header.body_at()..header.end()];
        let (key_space, value_space) = body.split_at_mut(key.len());
        key_space.copy_from_slice(key);
        value_space.copy_from_slice(value);
    }

    #[inline]
    fn header(&self, handle: Handle) -> Header {
        Header::read(self.arena.cell(handle))
    }

    #[inline]
    fn spill_of(&self, handle: Handle) -> Option<usize> {
        let header = self.header(handle);
        header.is_spilled().then(|| spill_index(self.arena.cell(handle), header))
    }
}

/// Expiry and compaction work on whole pages.
impl Entries {
    /// Finds a page that is due, and returns its entries that have any deadline, each with its earliest. The caller
    /// must [defer](Self::defer) each entry that it keeps.
    pub(crate) fn take_due_page(&mut self, now_ms: u64) -> Option<Vec<(Handle, u64)>> {
        let page = self.deadlines.take_due(now_ms)?;
        Some(self.arena.live_cells(page).filter_map(|handle| Some((handle, self.get(handle).due_ms()?))).collect())
    }

    /// Makes the entry's page due no later than the entry's earliest deadline.
    #[inline]
    pub(crate) fn schedule(&mut self, handle: Handle) {
        if let Some(due_ms) = self.get(handle).due_ms() {
            self.defer(handle, due_ms);
        }
    }

    /// Makes the entry's page due no later than this time.
    pub(crate) fn defer(&mut self, handle: Handle, until_ms: u64) {
        self.deadlines.lower(handle.page(), until_ms);
    }

    /// Returns the time at which the entry's page is next due.
    pub(crate) fn due_ms(&self, handle: Handle) -> u64 {
        self.deadlines.bound(handle.page())
    }

    #[inline]
    pub(crate) fn page_to_vacate(&mut self) -> Option<Page> {
        self.arena.page_to_vacate()
    }

    /// Gives one empty region back, if too much space is free.
    #[inline]
    pub(crate) fn trim(&mut self) -> bool {
        self.arena.trim()
    }

    /// Moves every entry off a page and frees the page. `moved` is called for each entry right after its move.
    pub(crate) fn vacate(&mut self, page: Page, mut moved: impl FnMut(&mut Self, Previous, Handle)) {
        for from in self.arena.retire(page) {
            let to = self.arena.move_cell(from);
            self.schedule(to);
            moved(self, Previous { id: from.0, bytes: self.bytes(to.0) }, to);
        }
        self.arena.release(page);
    }
}

impl Residents for Entries {
    #[inline(always)]
    fn bytes(&self, id: Id) -> usize {
        let cell = self.arena.cell(Handle(id));
        let header = Header::read(cell);
        let spilled = if header.is_spilled() { self.spills.get(spill_index(cell, header)).charged_bytes() } else { 0 };
        header.class().cell_bytes() + spilled
    }

    #[inline]
    fn hash(&self, id: Id) -> u64 {
        self.hasher.hash(self.get(Handle(id)).key)
    }

    #[inline]
    fn capacity(&self) -> Capacity {
        self.capacity
    }

    fn deadline_ms(&self, id: Id) -> Option<u64> {
        deadline(self.arena.cell(Handle(id)), self.header(Handle(id)))
    }

    #[inline]
    fn state(&self, id: Id) -> u8 {
        self.arena.cell(Handle(id))[STATE_AT]
    }

    #[inline]
    fn set_state(&mut self, id: Id, state: u8) {
        self.arena.cell_mut(Handle(id))[STATE_AT] = state;
    }

    #[inline]
    fn link(&self, id: Id, link: usize) -> u32 {
        u32::from_le_bytes(array(self.arena.cell(Handle(id)), LINKS_AT + 4 * link))
    }

    #[inline]
    fn set_link(&mut self, id: Id, link: usize, to: u32) {
        self.arena.cell_mut(Handle(id))[LINKS_AT + 4 * link..][..4].copy_from_slice(&to.to_le_bytes());
    }

    #[inline]
    fn prefetch(&self, id: Id) {
        self.arena.prefetch(Handle(id), 1);
    }
}

impl Tracked for Entries {
    #[inline]
    fn owner(&self, id: Id) -> u8 {
        self.header(Handle(id)).owner()
    }

    #[inline]
    fn set_owner(&mut self, id: Id, owner: u8) {
        self.header(Handle(id)).with_owner(owner).write(self.arena.cell_mut(Handle(id)));
    }

    #[inline]
    fn is_pinned(&self, id: Id) -> bool {
        let is_pinned = |entry: Entry<'_>| self.prefixes.effective_retention(entry.key, entry.retention).is_pinned;
        (self.has_retention(Handle(id)) || self.prefixes.has_pins()) && is_pinned(self.get(Handle(id)))
    }

    #[inline]
    fn is_protected(&self, id: Id) -> bool {
        self.databases.is_protected(self.header(Handle(id)).db())
    }

    fn set_capacity(&mut self, capacity: Capacity) {
        self.capacity = capacity;
    }
}

#[inline]
fn retention(cell: &[u8], header: Header) -> Retention {
    Retention::decode(array(cell, header.retention_at()))
}

#[inline]
fn deadline(cell: &[u8], header: Header) -> Option<u64> {
    header.expires().then(|| u64::from_le_bytes(array(cell, DEADLINE_AT)))
}

#[inline]
fn spill_index(cell: &[u8], header: Header) -> usize {
    u32::from_le_bytes(array(cell, header.body_at())) as usize
}
