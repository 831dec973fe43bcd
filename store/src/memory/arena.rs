//! The allocator of cells, the pieces of memory that each hold one entry.
//!
//! Memory comes from the system in regions, regions are cut into pages, and a page holds cells of one size class.
//! Nothing stays fragmented: as soon as a class has more than a page and a half of holes, or the arena more than a
//! region and a half of free pages, [`Arena::page_to_vacate`] names a page whose cells should move.

use std::collections::BTreeSet;
use std::ops::Range;

use memmap2::MmapMut;
use prefetch_index::prefetch_index;

use super::size_class::{Class, GRAIN_BYTES, PAGE_BYTES};

/// The most bytes that one shard's handles can address.
pub const MAX_SHARD_BYTES: u64 = (1 << 32) * GRAIN_BYTES as u64;

const HUGE_PAGE_BYTES: usize = 2 << 20;
const SMALL_REGION_BYTES: usize = 128 << 10;
/// The first regions use ordinary pages, so that a nearly empty shard stays small.
const REGIONS_BEFORE_HUGE_PAGES: usize = 2;
/// A cell that starts with these bytes is a *hole*, a free cell. An entry never starts with them.
const HOLE: [u8; 2] = [0; 2];

/// The system, or a shard's address space, has no more memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("out of memory")]
pub struct OutOfMemory;

/// A cell's offset in its arena, in grains.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Handle(pub(crate) u32);

/// A page's number in its arena.
pub(crate) type Page = usize;

impl Handle {
    fn offset(self) -> usize {
        self.0 as usize * GRAIN_BYTES
    }

    pub(super) fn page(self) -> Page {
        self.offset() / PAGE_BYTES
    }
}

#[derive(Clone, Copy, Default)]
struct PageUse {
    /// The size class of the page's cells, or `None` while the page is free.
    class: Option<Class>,
    live_cells: u16,
}

/// The regions of one shard, and the free space in them.
pub(super) struct Arena {
    regions: Vec<MmapMut>,
    region_shift: u32,
    pages: Vec<PageUse>,
    /// Free pages are taken lowest first, which lets the last region become empty.
    free_pages: BTreeSet<Page>,
    /// The free cells of each size class.
    holes: Vec<Vec<Handle>>,
    /// The size classes that may have too many holes.
    sparse: Vec<Class>,
    live_bytes: usize,
}

impl Arena {
    /// Large regions are backed by huge pages, which spare a TLB miss on most lookups but round memory up further.
    pub(super) fn new(large_regions: bool) -> Self {
        Self {
            regions: Vec::new(),
            region_shift: if large_regions { HUGE_PAGE_BYTES } else { SMALL_REGION_BYTES }.ilog2(),
            pages: Vec::new(),
            free_pages: BTreeSet::new(),
            holes: vec![Vec::new(); Class::LIMIT],
            sparse: Vec::new(),
            live_bytes: 0,
        }
    }

    /// The bytes of the cells in use.
    pub(super) fn live_bytes(&self) -> usize {
        self.live_bytes
    }

    /// The bytes taken from the system.
    pub(super) fn mapped_bytes(&self) -> usize {
        self.pages.len() * PAGE_BYTES
    }

    /// Returns the memory from the start of a cell to the end of its region.
    #[inline]
    pub(super) fn cell(&self, handle: Handle) -> &[u8] {
        let (region, offset) = self.locate(handle);
        &self.regions[region][offset..]
    }

    #[inline]
    pub(super) fn cell_mut(&mut self, handle: Handle) -> &mut [u8] {
        let (region, offset) = self.locate(handle);
        &mut self.regions[region][offset..]
    }

    /// Starts loading the first cache lines of a cell.
    #[inline]
    pub(super) fn prefetch(&self, handle: Handle, lines: usize) {
        let cell = self.cell(handle);
        for line in 0..lines {
            prefetch_index(cell, line * 64);
        }
    }

    #[inline]
    fn locate(&self, handle: Handle) -> (usize, usize) {
        (handle.offset() >> self.region_shift, handle.offset() & ((1 << self.region_shift) - 1))
    }

    pub(super) fn allocate(&mut self, class: Class) -> Result<Handle, OutOfMemory> {
        if self.holes[class.index()].is_empty() {
            self.add_page(class)?;
        }
        let handle = self.holes[class.index()].pop().expect("a new page has holes");
        self.pages[handle.page()].live_cells += 1;
        self.live_bytes += class.cell_bytes();
        Ok(handle)
    }

    pub(super) fn free(&mut self, handle: Handle, class: Class) {
        self.cell_mut(handle)[..HOLE.len()].copy_from_slice(&HOLE);
        self.pages[handle.page()].live_cells -= 1;
        self.live_bytes -= class.cell_bytes();
        self.holes[class.index()].push(handle);
        if self.holes[class.index()].len() == max_holes(class) + 1 && !self.sparse.contains(&class) {
            self.sparse.push(class);
        }
    }

    /// Returns the cells that are in use on a page.
    pub(super) fn live_cells(&self, page: Page) -> impl Iterator<Item = Handle> {
        let class: Option<Class> = self.pages.get(page).and_then(|page| page.class);
        let cells = class.into_iter().flat_map(move |class| cells(page, class));
        cells.filter(|&handle| !self.cell(handle).starts_with(&HOLE))
    }

    /// Returns a page whose cells fit into free space elsewhere, if too much space is free.
    #[inline]
    pub(super) fn page_to_vacate(&mut self) -> Option<Page> {
        while let Some(&class) = self.sparse.last() {
            let holes = &mut self.holes[class.index()];
            if holes.len() > max_holes(class) {
                let recent = holes.iter().rev().take(max_holes(class));
                return recent.map(|hole| hole.page()).min_by_key(|&page| self.pages[page].live_cells);
            }
            holes.shrink_to(2 * max_holes(class));
            self.sparse.pop();
        }
        self.spare_region()?.find(|&page| self.pages[page].class.is_some())
    }

    /// Gives the last region back to the system, if it is empty and too much space is free. Returns whether it did.
    #[inline]
    pub(super) fn trim(&mut self) -> bool {
        let is_empty = |pages: &Range<Page>| pages.clone().all(|page| self.pages[page].class.is_none());
        let Some(pages) = self.spare_region().filter(is_empty) else { return false };
        self.free_pages.split_off(&pages.start);
        self.pages.truncate(pages.start);
        self.regions.pop();
        true
    }

    /// Returns the pages of the last region, if the arena has enough free pages to do without it.
    #[inline]
    fn spare_region(&self) -> Option<Range<Page>> {
        let (end, count) = (self.pages.len(), self.pages_per_region());
        (self.free_pages.len() > count * 3 / 2).then(|| end - count..end)
    }

    /// Takes a page that [`page_to_vacate`](Self::page_to_vacate) named out of use, and lists the cells that must
    /// [`move`](Self::move_cell) before it is [released](Self::release).
    pub(super) fn retire(&mut self, page: Page) -> Vec<Handle> {
        let class = self.class_of(page);
        self.holes[class.index()].retain(|hole| hole.page() != page);
        self.live_cells(page).collect()
    }

    /// Copies a cell of a retired page to another page, and returns its new handle.
    pub(super) fn move_cell(&mut self, from: Handle) -> Handle {
        let class = self.class_of(from.page());
        let to = self.allocate(class).expect("a page is vacated only when there is room for its cells");
        let (source, source_offset) = self.locate(from);
        let (target, offset) = self.locate(to);
        let bytes = class.cell_bytes();
        let from = source_offset..source_offset + bytes;
        match self.regions.get_disjoint_mut([source, target]) {
            Ok([source, target]) => target[offset..offset + bytes].copy_from_slice(&source[from]),
            Err(_) => self.regions[source].copy_within(from, offset),
        }
        self.live_bytes -= bytes;
        to
    }

    pub(super) fn release(&mut self, page: Page) {
        self.pages[page] = PageUse::default();
        self.free_pages.insert(page);
    }

    fn class_of(&self, page: Page) -> Class {
        self.pages[page].class.expect("the page is in use")
    }

    fn pages_per_region(&self) -> usize {
        (1 << self.region_shift) / PAGE_BYTES
    }

    #[cold]
    fn add_page(&mut self, class: Class) -> Result<(), OutOfMemory> {
        if self.free_pages.is_empty() {
            self.add_region()?;
        }
        let page = self.free_pages.pop_first().expect("a new region has free pages");
        self.pages[page].class = Some(class);
        for handle in cells(page, class).rev() {
            self.cell_mut(handle)[..HOLE.len()].copy_from_slice(&HOLE);
            self.holes[class.index()].push(handle);
        }
        Ok(())
    }

    fn add_region(&mut self) -> Result<(), OutOfMemory> {
        let bytes: usize = 1 << self.region_shift;
        // The last region is never mapped, so that policies can use the highest handle to mean "none".
        if (self.mapped_bytes() + bytes) as u64 >= MAX_SHARD_BYTES {
            return Err(OutOfMemory);
        }
        let region = MmapMut::map_anon(bytes).map_err(|_| OutOfMemory)?;
        if bytes == HUGE_PAGE_BYTES && self.regions.len() >= REGIONS_BEFORE_HUGE_PAGES {
            // This is only advice, so it does no harm if a kernel without huge pages refuses it.
            #[cfg(target_os = "linux")]
            let _ = region.advise(memmap2::Advice::HugePage);
        }
        self.regions.push(region);
        let pages = self.pages.len()..self.pages.len() + self.pages_per_region();
        self.pages.resize(pages.end, PageUse::default());
        self.free_pages.extend(pages);
        Ok(())
    }
}

/// Returns how many holes a class may keep. That is more than a page's worth, so that a class does not give a page back
/// only to need it again.
fn max_holes(class: Class) -> usize {
    class.cells_per_page() * 3 / 2
}

fn cells(page: Page, class: Class) -> impl DoubleEndedIterator<Item = Handle> {
    let offsets = (0..class.cells_per_page()).map(move |cell| page * PAGE_BYTES + cell * class.cell_bytes());
    offsets.map(|offset| Handle((offset / GRAIN_BYTES) as u32))
}
