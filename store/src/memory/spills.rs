//! What does not fit in a cell, and lives on the heap instead.
//!
//! The allocator keeps buffers of up to 14 KiB two or four to a slab, and gives a slab back only when it is empty. Freed
//! in the order of eviction, they would leave most slabs half full. So the buffers of each size form a stack: the newest
//! is the one that goes, after its bytes have moved to the one that fell vacant.

use super::arena::OutOfMemory;
use super::size_class::MAX_CELL_BYTES;
use crate::collection::Large;

const MAX_SLAB_BYTES: usize = 14 << 10;

/// The key and value of an entry that is too large for a cell.
#[derive(Default)]
pub(super) struct Spill {
    /// The key, and then the value unless that is `large`.
    pub(super) bytes: Vec<u8>,
    pub(super) key_len: usize,
    pub(super) large: Option<Box<Large>>,
    /// Its place on its stack, if it has one.
    height: u32,
}

impl Spill {
    pub(super) fn new(key: &[u8], value: &[u8], large: Option<Box<Large>>) -> Result<Self, OutOfMemory> {
        let mut spill = Self { bytes: Vec::new(), key_len: key.len(), large, height: 0 };
        spill.reserve(key.len() + value.len())?;
        spill.bytes.extend_from_slice(key);
        spill.bytes.extend_from_slice(value);
        Ok(spill)
    }

    /// Pads the value with zeros to this length. The spare room keeps a run of appends linear.
    pub(super) fn lengthen(&mut self, value_len: usize) -> Result<(), OutOfMemory> {
        let len = (self.key_len + value_len).max(self.bytes.len());
        if len > self.bytes.capacity() {
            self.reserve(len + (len / 8).min(1 << 20))?;
        }
        self.bytes.resize(len, 0);
        Ok(())
    }

    /// Takes the whole of a place in a slab, so that any buffer of a stack can hold the bytes of any other.
    fn reserve(&mut self, len: usize) -> Result<(), OutOfMemory> {
        let capacity: usize = if len <= MAX_SLAB_BYTES { allocation_bytes(len) } else { len };
        self.bytes.try_reserve_exact(capacity - self.bytes.len()).map_err(|_| OutOfMemory)
    }

    fn stack(&self) -> Option<usize> {
        let capacity: usize = self.bytes.capacity();
        (MAX_CELL_BYTES..=MAX_SLAB_BYTES).contains(&capacity).then_some(capacity >> 10)
    }

    #[inline]
    pub(super) fn charge(&self) -> usize {
        size_of::<Self>() + allocation_bytes(self.bytes.capacity()) + self.large.as_ref().map_or(0, |it| it.bytes())
    }
}

#[derive(Default)]
pub(super) struct Spills {
    spills: Vec<Spill>,
    vacant: Vec<u32>,
    /// For each size in KiB, the spills in the order in which their buffers were allocated.
    stacks: [Vec<u32>; (MAX_SLAB_BYTES >> 10) + 1],
    /// Collections that are gone from their keys, and are freed a little at a time.
    #[expect(clippy::vec_box, reason = "they arrive boxed")]
    garbage: Vec<Box<Large>>,
    bytes: usize,
}

impl Spills {
    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(super) fn garbage_bytes(&self) -> usize {
        self.garbage.iter().map(|large| large.bytes()).sum()
    }

    #[inline]
    pub(super) fn get(&self, index: usize) -> &Spill {
        &self.spills[index]
    }

    pub(super) fn edit<T>(&mut self, index: usize, change: impl FnOnce(&mut Spill) -> T) -> T {
        let spill = &mut self.spills[index];
        self.bytes -= spill.charge();
        let (stack, result) = (spill.stack(), change(spill));
        self.bytes += spill.charge();
        if spill.stack() != stack {
            let height = spill.height;
            self.unstack(stack, height);
            self.push(index as u32);
        }
        result
    }

    /// Also returns by how many bytes the collection grew.
    #[inline]
    pub(super) fn edit_large<T>(&mut self, index: usize, edit: impl FnOnce(&mut Large) -> T) -> Option<(T, isize)> {
        let large = self.spills[index].large.as_mut()?;
        let (before, result) = (large.bytes(), edit(large));
        let growth = large.bytes().wrapping_sub(before).cast_signed();
        self.bytes = self.bytes.wrapping_add_signed(growth);
        Some((result, growth))
    }

    pub(super) fn add(&mut self, spill: Spill) -> u32 {
        self.bytes += spill.charge();
        let index = self.vacant.pop().unwrap_or_else(|| {
            self.spills.push(Spill::default());
            self.spills.len() as u32 - 1
        });
        self.spills[index as usize] = spill;
        self.push(index);
        index
    }

    pub(super) fn free(&mut self, index: usize) {
        let mut spill = std::mem::take(&mut self.spills[index]);
        self.bytes -= spill.charge();
        self.vacant.push(index as u32);
        if let Some(newest) = self.unstack(spill.stack(), spill.height) {
            spill.bytes.clone_from(&newest.bytes);
            newest.bytes = spill.bytes;
        }
        if let Some(large) = spill.large {
            self.bytes += large.bytes();
            self.garbage.push(large);
            self.collect_garbage();
        }
    }

    /// Frees a bounded amount of garbage. Returns false if there was none.
    pub(super) fn collect_garbage(&mut self) -> bool {
        let Some(mut large) = self.garbage.pop() else { return false };
        self.bytes -= large.bytes();
        if !large.crumble() {
            self.bytes += large.bytes();
            self.garbage.push(large);
        }
        true
    }

    fn push(&mut self, index: u32) {
        let spill = &mut self.spills[index as usize];
        if let Some(stack) = spill.stack().map(|stack| &mut self.stacks[stack]) {
            spill.height = stack.len() as u32;
            stack.push(index);
        }
    }

    /// Gives a place on a stack to the spill at its top. Returns that spill, unless the place was the top.
    fn unstack(&mut self, stack: Option<usize>, height: u32) -> Option<&mut Spill> {
        let stack = &mut self.stacks[stack?];
        stack.swap_remove(height as usize);
        let newest = &mut self.spills[*stack.get(height as usize)? as usize];
        newest.height = height;
        Some(newest)
    }
}

/// What the allocator holds for a request: jemalloc has four size classes to each doubling, and beyond 16 KiB it
/// touches only the pages in use, plus one.
#[inline]
pub(crate) fn allocation_bytes(len: usize) -> usize {
    let step = (len.next_power_of_two() / 8).max(16);
    if len <= MAX_SLAB_BYTES { (len + step - 1) & !(step - 1) } else { len + (4 << 10) }
}
