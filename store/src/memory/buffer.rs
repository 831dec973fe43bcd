//! The bytes of an entry that is too large for a cell.
//!
//! A buffer on the heap grows by being copied, and for that moment needs twice its size. So a buffer that is huge, or is
//! growing large, is instead a mapping with room for the largest value. It never moves, and only the pages that have been
//! written take memory.

use std::ops::{Deref, DerefMut};

use memmap2::{MmapMut, MmapOptions};

use super::arena::OutOfMemory;
use crate::MAX_VALUE_BYTES;
use crate::allocation::{MAX_SLAB_BYTES, allocation_bytes};

/// A buffer is mapped when it grows past this size.
const MAX_GROWN_HEAP_BYTES: usize = 2 << 20;
/// A buffer is mapped from the start if it is larger than this. Smaller ones are quicker to get from the allocator,
/// which reuses its pages.
const MAX_NEW_HEAP_BYTES: usize = 8 << 20;

pub(super) enum Buffer {
    Heap(Vec<u8>),
    Mapped(Box<Mapping>),
}

pub(super) struct Mapping {
    /// Every byte past `len` is zero.
    pages: MmapMut,
    len: usize,
}

impl Buffer {
    pub(super) fn new(key: &[u8], value: &[u8]) -> Result<Self, OutOfMemory> {
        let len = key.len() + value.len();
        if len > MAX_NEW_HEAP_BYTES
            && let Some(mapped) = Self::mapped(key, value, len)
        {
            return Ok(mapped);
        }
        let mut bytes: Vec<u8> = Vec::new();
        // The buffer fills its whole size class, so that it can hold the bytes of any other buffer of that class.
        let capacity: usize = if len <= MAX_SLAB_BYTES { allocation_bytes(len) } else { len };
        bytes.try_reserve_exact(capacity).map_err(|_| OutOfMemory)?;
        bytes.extend_from_slice(key);
        bytes.extend_from_slice(value);
        Ok(Self::Heap(bytes))
    }

    /// Maps `head`, `tail` and then zeros up to `len`. Returns `None` if the system refuses the address space.
    #[cold]
    fn mapped(head: &[u8], tail: &[u8], len: usize) -> Option<Self> {
        let mut pages = MmapOptions::new().len(len + MAX_VALUE_BYTES).no_reserve_swap().map_anon().ok()?;
        // A huge page would round the buffer up by as much as 2 MiB. A kernel that has none refuses the advice.
        #[cfg(target_os = "linux")]
        let _ = pages.advise(memmap2::Advice::NoHugePage);
        pages[..head.len()].copy_from_slice(head);
        pages[head.len()..][..tail.len()].copy_from_slice(tail);
        Some(Self::Mapped(Box::new(Mapping { pages, len })))
    }

    /// Pads the buffer with zeros, if it is shorter than `len`. On the heap it gets spare room, which keeps the cost of
    /// a run of appends linear.
    pub(super) fn lengthen(&mut self, len: usize) -> Result<(), OutOfMemory> {
        match self {
            _ if len <= self.len() => {}
            Self::Mapped(mapping) if len <= mapping.pages.len() => mapping.len = len,
            Self::Mapped(_) => return Err(OutOfMemory),
            Self::Heap(bytes) if len <= bytes.capacity() => bytes.resize(len, 0),
            Self::Heap(bytes) => match (len > MAX_GROWN_HEAP_BYTES).then(|| Self::mapped(bytes, &[], len)).flatten() {
                Some(mapped) => *self = mapped,
                None => {
                    bytes.try_reserve_exact(len - bytes.len() + (len / 8).min(1 << 20)).map_err(|_| OutOfMemory)?;
                    bytes.resize(len, 0);
                }
            },
        }
        Ok(())
    }

    /// Takes the contents of another buffer that has the same [`slab_capacity`](Self::slab_capacity).
    pub(super) fn overwrite(&mut self, other: &Self) {
        if let (Self::Heap(bytes), Self::Heap(other)) = (self, other) {
            bytes.clone_from(other);
        }
    }

    /// Returns the buffer's capacity, if it is small enough to share a slab of the allocator with others.
    pub(super) fn slab_capacity(&self) -> Option<usize> {
        match self {
            Self::Heap(bytes) => Some(bytes.capacity()).filter(|&capacity| capacity <= MAX_SLAB_BYTES),
            Self::Mapped(_) => None,
        }
    }

    /// Returns the most memory that the buffer takes until it grows.
    #[inline]
    pub(super) fn resident_bytes(&self) -> usize {
        allocation_bytes(match self {
            Self::Heap(bytes) => bytes.capacity(),
            Self::Mapped(mapping) => mapping.len,
        })
    }
}

impl Default for Buffer {
    fn default() -> Self {
        Self::Heap(Vec::new())
    }
}

impl Deref for Buffer {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match self {
            Self::Heap(bytes) => bytes,
            Self::Mapped(mapping) => &mapping.pages[..mapping.len],
        }
    }
}

impl DerefMut for Buffer {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        match self {
            Self::Heap(bytes) => bytes,
            Self::Mapped(mapping) => &mut mapping.pages[..mapping.len],
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_growing_buffer_keeps_its_bytes_and_stops_moving_once_it_is_large() {
        let (mut buffer, mut model) =
            (Buffer::new(b"key", &[7; 20_000]).unwrap(), [&b"key"[..], &[7; 20_000]].concat());
        let mut places = Vec::new();
        for step in 1..=40 {
            let len = step * 300_000;
            buffer.lengthen(len).unwrap();
            model.resize(len, 0);
            (buffer[len - 1], model[len - 1]) = (step as u8, step as u8);
            places.extend((len > MAX_GROWN_HEAP_BYTES * 9 / 8).then_some(buffer.as_ptr()));
            assert!(buffer.resident_bytes() <= len * 9 / 8 + (4 << 10));
        }
        places.dedup();
        assert!(*buffer == model && places.len() == 1);
    }
}
