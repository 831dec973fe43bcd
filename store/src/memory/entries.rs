//! Reads and writes entries in the arena's cells.

use super::arena::{Arena, Handle, OutOfMemory, Page};
use super::deadlines::Deadlines;
use super::header::{DEADLINE_AT, Header, LINKS_AT, STATE_AT, array};
use super::size_class::{Class, MAX_CELL_BYTES};
use crate::policy::{Id, Residents, Was};
use crate::{Key, KeyHasher};

/// A stored key and its value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry<'a> {
    pub key: &'a [u8],
    pub value: &'a [u8],
    /// The first millisecond at which the key does not exist.
    pub deadline_ms: Option<u64>,
}

impl Entry<'_> {
    #[inline]
    pub fn is_expired(&self, now_ms: u64) -> bool {
        self.deadline_ms.is_some_and(|deadline| deadline <= now_ms)
    }
}

/// The key and value of an entry that is too large for a cell.
#[derive(Default)]
struct Spill {
    bytes: Box<[u8]>,
    key_len: usize,
}

impl Spill {
    /// What the allocator holds for it: jemalloc has four size classes to each doubling, and beyond 16 KiB it touches
    /// only the pages in use, plus one.
    fn charge(&self) -> usize {
        let len = self.bytes.len();
        let held = if len <= 14 << 10 { len.next_multiple_of(len.next_power_of_two() / 8) } else { len + (4 << 10) };
        held + size_of::<Self>()
    }
}

pub(crate) struct Entries {
    arena: Arena,
    deadlines: Deadlines,
    spills: Vec<Spill>,
    free_spills: Vec<u32>,
    spilled_bytes: usize,
    pub(crate) hasher: KeyHasher,
}

impl Entries {
    pub(crate) fn new(hasher: KeyHasher, large_regions: bool) -> Self {
        let (arena, deadlines) = (Arena::new(large_regions), Deadlines::default());
        Self { arena, deadlines, spills: Vec::new(), free_spills: Vec::new(), spilled_bytes: 0, hasher }
    }

    pub(crate) fn used_bytes(&self) -> usize {
        self.arena.live_bytes() + self.spilled_bytes
    }

    /// Memory taken from the system that holds no entry.
    pub(crate) fn slack_bytes(&self) -> usize {
        self.arena.mapped_bytes() - self.arena.live_bytes()
    }

    #[inline]
    pub(crate) fn prefetch(&self, handle: Handle) {
        self.arena.prefetch(handle);
    }

    #[inline]
    pub(crate) fn get(&self, handle: Handle) -> Entry<'_> {
        let cell = self.arena.cell(handle);
        let header = Header::read(cell);
        let (key, value) = if header.is_spilled() {
            let spill = &self.spills[spill_index(cell, header)];
            spill.bytes.split_at(spill.key_len)
        } else {
            cell[header.body_at()..header.end()].split_at(header.key_len())
        };
        Entry { key, value, deadline_ms: deadline(cell, header) }
    }

    pub(crate) fn key(&self, handle: Handle) -> Key<'_> {
        let header = self.header(handle);
        self.hasher.key(header.slot(), header.db(), self.get(handle).key)
    }

    pub(crate) fn slot(&self, handle: Handle) -> u16 {
        self.header(handle).slot()
    }

    /// The generation of the policy that tracks the entry, or zero.
    #[inline]
    pub(crate) fn generation(&self, handle: Handle) -> u8 {
        self.header(handle).generation()
    }

    #[inline]
    pub(crate) fn set_generation(&mut self, handle: Handle, generation: u8) {
        self.header(handle).with_generation(generation).write(self.arena.cell_mut(handle));
    }

    /// Writes an entry, in place of `old` if there is one, whose policy marks it inherits.
    #[inline]
    pub(crate) fn write(
        &mut self,
        old: Option<Handle>,
        key: &Key<'_>,
        value: &[u8],
        deadline_ms: Option<u64>,
    ) -> Result<Handle, OutOfMemory> {
        let header = Header::of_string(key.slot, key.db, key.bytes.len(), value.len(), deadline_ms.is_some());
        let spill = if header.is_spilled() { Some(concat(key.bytes, value)?) } else { None };
        let old_spill = old.and_then(|old| self.spill_of(old));
        let handle = self.place(old, header, deadline_ms)?;
        if let Some(index) = old_spill {
            self.free_spill(index);
        }
        match spill {
            None => self.write_body(handle, header, key.bytes, value),
            Some(bytes) => {
                let index = self.add_spill(Spill { bytes, key_len: key.bytes.len() });
                self.write_body(handle, header, &[], &index.to_le_bytes());
            }
        }
        Ok(handle)
    }

    /// Gives an entry a new deadline. Gaining or losing one changes its size, and may move it.
    pub(crate) fn set_deadline(&mut self, old: Handle, deadline_ms: Option<u64>) -> Result<Handle, OutOfMemory> {
        let before = self.header(old);
        let after = before.with_expires(deadline_ms.is_some());
        if before.expires() == after.expires() {
            return self.place(Some(old), after, deadline_ms);
        }
        let body: Vec<u8> = self.arena.cell(old)[before.body_at()..before.end()].to_vec();
        let (key, value) = body.split_at(before.key_len());
        if after.end() > MAX_CELL_BYTES {
            return self.write(Some(old), &self.hasher.key(before.slot(), before.db(), key), value, deadline_ms);
        }
        let handle = self.place(Some(old), after, deadline_ms)?;
        self.write_body(handle, after, key, value);
        Ok(handle)
    }

    pub(crate) fn free(&mut self, handle: Handle) {
        if let Some(index) = self.spill_of(handle) {
            self.free_spill(index);
        }
        self.arena.free(handle, Class::fitting(self.header(handle).end()));
    }

    /// Finds a cell for `header` and fills in everything before the key. Reuses or frees the cell `old`.
    #[inline]
    fn place(&mut self, old: Option<Handle>, header: Header, deadline_ms: Option<u64>) -> Result<Handle, OutOfMemory> {
        let class = Class::fitting(header.end());
        let (handle, generation) = match old.map(|old| (old, self.header(old))) {
            None => (self.arena.allocate(class)?, 0),
            Some((old, before)) if Class::fitting(before.end()) == class => (old, before.generation()),
            Some((old, before)) => {
                let handle = self.arena.allocate(class)?;
                let marks: [u8; DEADLINE_AT - STATE_AT] = array(self.arena.cell(old), STATE_AT);
                self.arena.cell_mut(handle)[STATE_AT..DEADLINE_AT].copy_from_slice(&marks);
                self.arena.free(old, Class::fitting(before.end()));
                (handle, before.generation())
            }
        };
        let cell = self.arena.cell_mut(handle);
        header.with_generation(generation).write(cell);
        if let Some(deadline_ms) = deadline_ms {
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

    fn spill_of(&self, handle: Handle) -> Option<usize> {
        let header = self.header(handle);
        header.is_spilled().then(|| spill_index(self.arena.cell(handle), header))
    }

    fn add_spill(&mut self, spill: Spill) -> u32 {
        self.spilled_bytes += spill.charge();
        let index = self.free_spills.pop().unwrap_or_else(|| {
            self.spills.push(Spill::default());
            self.spills.len() as u32 - 1
        });
        self.spills[index as usize] = spill;
        index
    }

    fn free_spill(&mut self, index: usize) {
        self.spilled_bytes -= std::mem::take(&mut self.spills[index]).charge();
        self.free_spills.push(index as u32);
    }
}

/// Work on whole pages: expiry and compaction.
impl Entries {
    /// The entries with a deadline on a page that is due. The caller [defers](Self::defer) each one that it keeps.
    pub(crate) fn take_due_page(&mut self, now_ms: u64) -> Option<Vec<(Handle, u64)>> {
        let page = self.deadlines.take_due(now_ms)?;
        let with_deadline = |handle| Some((handle, deadline(self.arena.cell(handle), self.header(handle))?));
        Some(self.arena.live_cells(page).filter_map(with_deadline).collect())
    }

    /// Asks for the entry's page to be due at this time.
    pub(crate) fn defer(&mut self, handle: Handle, until_ms: u64) {
        self.deadlines.lower(handle.page(), until_ms);
    }

    /// When the entry's page is next due.
    pub(crate) fn due_ms(&self, handle: Handle) -> u64 {
        self.deadlines.bound(handle.page())
    }

    #[inline]
    pub(crate) fn page_to_vacate(&mut self) -> Option<Page> {
        self.arena.page_to_vacate()
    }

    /// Moves every entry off a page and frees it. `moved` hears of each right after its move.
    pub(crate) fn vacate(&mut self, page: Page, mut moved: impl FnMut(&mut Self, Was, Handle)) {
        for from in self.arena.retire(page) {
            let to = self.arena.move_cell(from);
            if let Some(deadline_ms) = self.get(to).deadline_ms {
                self.defer(to, deadline_ms);
            }
            moved(self, Was { id: from.0, bytes: self.bytes(to.0) }, to);
        }
        self.arena.release(page);
    }
}

impl Residents for Entries {
    #[inline]
    fn bytes(&self, id: Id) -> usize {
        let cell_bytes = Class::fitting(self.header(Handle(id)).end()).cell_bytes();
        cell_bytes + self.spill_of(Handle(id)).map_or(0, |index| self.spills[index].charge())
    }

    #[inline]
    fn hash(&self, id: Id) -> u64 {
        self.hasher.hash(self.get(Handle(id)).key)
    }

    fn state(&mut self, id: Id) -> &mut u8 {
        &mut self.arena.cell_mut(Handle(id))[STATE_AT]
    }

    fn links(&self, id: Id) -> [Id; 2] {
        let cell = self.arena.cell(Handle(id));
        [LINKS_AT, LINKS_AT + 4].map(|at| Id::from_le_bytes(array(cell, at)))
    }

    fn set_link(&mut self, id: Id, link: usize, to: Id) {
        self.arena.cell_mut(Handle(id))[LINKS_AT + 4 * link..][..4].copy_from_slice(&to.to_le_bytes());
    }
}

#[inline]
fn deadline(cell: &[u8], header: Header) -> Option<u64> {
    header.expires().then(|| u64::from_le_bytes(array(cell, DEADLINE_AT)))
}

fn spill_index(cell: &[u8], header: Header) -> usize {
    u32::from_le_bytes(array(cell, header.body_at())) as usize
}

fn concat(key: &[u8], value: &[u8]) -> Result<Box<[u8]>, OutOfMemory> {
    let mut bytes: Vec<u8> = Vec::new();
    bytes.try_reserve_exact(key.len() + value.len()).map_err(|_| OutOfMemory)?;
    bytes.extend_from_slice(key);
    bytes.extend_from_slice(value);
    Ok(bytes.into_boxed_slice())
}
