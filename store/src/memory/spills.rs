//! Keeps *spills* on the heap: the keys and values of the entries that do not fit in a cell.
//!
//! The allocator keeps buffers of up to 14 KiB several to a slab, and gives a slab back only when it is empty. If they
//! were freed in the order of eviction, they would leave most slabs half full. So the buffers of each size form a
//! stack. When a spill is removed, the newest spill of that size moves into its buffer, and the newest buffer is freed.

use std::collections::BTreeMap;

use super::arena::OutOfMemory;
use super::buffer::Buffer;
use super::repacking::Repacking;
use crate::heap_value::HeapValue;

/// The key and value of an entry that is too large for a cell.
#[derive(Default)]
pub(super) struct Spill {
    /// The key, and then the value unless that is `heap_value`.
    pub(super) bytes: Buffer,
    pub(super) key_len: usize,
    pub(super) heap_value: Option<Box<HeapValue>>,
    /// The spill's position in the stack of its size, if it is small enough to be in one.
    stack_index: u32,
}

impl Spill {
    pub(super) fn new(key: &[u8], value: &[u8], heap_value: Option<Box<HeapValue>>) -> Result<Self, OutOfMemory> {
        Ok(Self { bytes: Buffer::new(key, value)?, key_len: key.len(), heap_value, stack_index: 0 })
    }

    /// Whether the value can grow to this length in place. A buffer in a stack must keep its capacity.
    pub(super) fn can_reach(&self, value_len: usize) -> bool {
        self.stack().is_none_or(|capacity| self.key_len + value_len <= capacity)
    }

    /// Pads the value with zeros to a length that it [can reach](Self::can_reach).
    pub(super) fn lengthen(&mut self, value_len: usize) -> Result<(), OutOfMemory> {
        self.bytes.lengthen(self.key_len + value_len)
    }

    /// Returns the capacity that identifies the spill's stack, or `None` if it is too large for one.
    fn stack(&self) -> Option<usize> {
        self.bytes.slab_capacity()
    }

    /// Returns the memory that the spill counts for.
    #[inline]
    pub(super) fn charged_bytes(&self) -> usize {
        size_of::<Self>() + self.bytes.resident_bytes() + self.large_bytes()
    }

    #[inline]
    fn large_bytes(&self) -> usize {
        self.heap_value.as_ref().map_or(0, |value| value.bytes())
    }
}

#[derive(Default)]
pub(super) struct Spills {
    spills: Vec<Spill>,
    /// The indexes in `spills` that are free for reuse.
    vacant: Vec<u32>,
    /// For each capacity, the spills in the order in which their buffers were allocated.
    stacks: BTreeMap<usize, Vec<u32>>,
    repacking: Repacking,
    /// Large collections and streams whose keys are gone. They are freed a little at a time.
    #[expect(clippy::vec_box, reason = "they arrive boxed")]
    garbage: Vec<Box<HeapValue>>,
    bytes: usize,
    /// This part of `bytes` is held by large collections and streams.
    large_bytes: usize,
}

impl Spills {
    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(super) fn large_bytes(&self) -> usize {
        self.large_bytes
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
        self.bytes -= spill.charged_bytes();
        self.large_bytes -= spill.large_bytes();
        let result = change(spill);
        self.bytes += spill.charged_bytes();
        self.large_bytes += spill.large_bytes();
        result
    }

    /// Changes a spill's heap value, if it has one. Also returns by how many bytes the value grew.
    #[inline]
    pub(super) fn edit_heap_value<T>(
        &mut self,
        index: usize,
        edit: impl FnOnce(&mut HeapValue) -> T,
    ) -> Option<(T, isize)> {
        let large = self.spills[index].heap_value.as_mut()?;
        let before = large.bytes();
        let result = edit(large);
        let growth = large.bytes().wrapping_sub(before).cast_signed();
        self.bytes = self.bytes.wrapping_add_signed(growth);
        self.repacking.note(self.large_bytes);
        self.large_bytes = self.large_bytes.wrapping_add_signed(growth);
        Some((result, growth))
    }

    pub(super) fn add(&mut self, mut spill: Spill) -> u32 {
        self.bytes += spill.charged_bytes();
        self.large_bytes += spill.large_bytes();
        let index = self.vacant.pop().unwrap_or_else(|| {
            self.spills.push(Spill::default());
            self.spills.len() as u32 - 1
        });
        if let Some(stack) = spill.stack().map(|capacity| self.stacks.entry(capacity).or_default()) {
            spill.stack_index = stack.len() as u32;
            stack.push(index);
        }
        self.spills[index as usize] = spill;
        index
    }

    pub(super) fn free(&mut self, index: usize) {
        let mut spill = std::mem::take(&mut self.spills[index]);
        self.bytes -= spill.charged_bytes();
        self.vacant.push(index as u32);
        if let Some(newest) = self.unstack(spill.stack(), spill.stack_index) {
            spill.bytes.overwrite(&newest.bytes);
            newest.bytes = spill.bytes;
        }
        if let Some(large) = spill.heap_value {
            self.bytes += large.bytes();
            self.garbage.push(large);
            self.collect_garbage();
        }
    }

    /// Frees a bounded amount of garbage. Returns false if there was none.
    pub(super) fn collect_garbage(&mut self) -> bool {
        let Some(mut large) = self.garbage.pop() else { return false };
        self.repacking.note(self.large_bytes);
        self.bytes -= large.bytes();
        self.large_bytes -= large.bytes();
        if !large.free_step() {
            self.bytes += large.bytes();
            self.large_bytes += large.bytes();
            self.garbage.push(large);
        }
        true
    }

    /// Does a bounded step of giving back what freed spills have left unused. Returns false if there was nothing to do.
    pub(super) fn repack(&mut self) -> bool {
        if self.bytes == 0 && !self.spills.is_empty() {
            *self = Self::default();
        }
        self.repacking.step(self.large_bytes, &mut self.spills)
    }

    /// Removes a position from a stack, by moving the top spill there. Returns that spill, unless the position was the
    /// top.
    fn unstack(&mut self, capacity: Option<usize>, stack_index: u32) -> Option<&mut Spill> {
        let stack = self.stacks.get_mut(&capacity?)?;
        stack.swap_remove(stack_index as usize);
        let newest = &mut self.spills[*stack.get(stack_index as usize)? as usize];
        newest.stack_index = stack_index;
        Some(newest)
    }
}
