//! What does not fit in a cell, and lives on the heap instead.

use super::arena::OutOfMemory;
use crate::collection::Large;

/// The key and value of an entry that is too large for a cell.
#[derive(Default)]
pub(super) struct Spill {
    /// The key, and then the value unless that is `large`.
    pub(super) bytes: Vec<u8>,
    pub(super) key_len: usize,
    pub(super) large: Option<Box<Large>>,
}

impl Spill {
    pub(super) fn new(key: &[u8], value: &[u8]) -> Result<Self, OutOfMemory> {
        let mut bytes: Vec<u8> = Vec::new();
        bytes.try_reserve_exact(key.len() + value.len()).map_err(|_| OutOfMemory)?;
        bytes.extend_from_slice(key);
        bytes.extend_from_slice(value);
        Ok(Self { bytes, key_len: key.len(), large: None })
    }

    /// Pads the value with zeros to this length. The spare room keeps a run of appends linear.
    pub(super) fn lengthen(&mut self, value_len: usize) -> Result<(), OutOfMemory> {
        let len = (self.key_len + value_len).max(self.bytes.len());
        if len > self.bytes.capacity() {
            self.bytes.try_reserve_exact(len - self.bytes.len() + (len / 8).min(1 << 20)).map_err(|_| OutOfMemory)?;
        }
        self.bytes.resize(len, 0);
        Ok(())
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
        let result = change(spill);
        self.bytes += spill.charge();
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
        index
    }

    pub(super) fn free(&mut self, index: usize) {
        let spill = std::mem::take(&mut self.spills[index]);
        self.bytes -= spill.charge();
        self.vacant.push(index as u32);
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
}

/// What the allocator holds for a request: jemalloc has four size classes to each doubling, and beyond 16 KiB it
/// touches only the pages in use, plus one.
#[inline]
pub(crate) fn allocation_bytes(len: usize) -> usize {
    let step = (len.next_power_of_two() / 8).max(16);
    if len <= 14 << 10 { (len + step - 1) & !(step - 1) } else { len + (4 << 10) }
}
