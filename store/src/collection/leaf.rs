//! A leaf of a [`Tree`](super::tree::Tree), which holds some sorted records in one allocation.
//!
//! ```text
//! leaf       = descriptor* element*
//! descriptor = number:u64 end:u32        where its element ends, counted from the start of the first element
//! ```

use std::cmp::Ordering;

use prefetch_index::prefetch_index;
use smallvec::SmallVec;

use super::element::Element;
use crate::allocation::allocation_bytes;

/// A leaf with several elements splits past this size.
pub(super) const MAX_LEAF_BYTES: usize = 896;
const DESCRIPTOR_BYTES: usize = 12;

type Descriptor = [u8; DESCRIPTOR_BYTES];

/// Records are sorted by a number, and then by their element's name.
pub(super) type SortKey<'a> = (u64, &'a [u8]);

#[derive(Default)]
pub(super) struct Leaf {
    bytes: Vec<u8>,
    len: usize,
}

impl Leaf {
    #[inline]
    pub(super) fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub(super) fn filled_bytes(&self) -> usize {
        self.bytes.len()
    }

    #[inline]
    pub(super) fn allocated_bytes(&self) -> usize {
        allocation_bytes(self.bytes.capacity())
    }

    /// Moves the leaf to a new allocation of the same size, and returns the old one.
    pub(super) fn repack(&mut self) -> Vec<u8> {
        let mut moved: Vec<u8> = Vec::with_capacity(self.bytes.capacity());
        moved.extend_from_slice(&self.bytes);
        std::mem::replace(&mut self.bytes, moved)
    }

    #[inline(always)]
    pub(super) fn get(&self, index: usize) -> (u64, Element<'_>) {
        let mut encoded = &self.bytes[self.len * DESCRIPTOR_BYTES + self.start_of(index)..];
        (number(&self.descriptors()[index]), Element::decode(&mut encoded))
    }

    #[inline]
    pub(super) fn prefetch(&self) {
        (0..self.bytes.len().min(MAX_LEAF_BYTES).div_ceil(64)).for_each(|line| prefetch_index(&*self.bytes, line * 64));
    }

    /// Returns the key's index, or as an error the index at which it would be inserted.
    #[inline]
    pub(super) fn seek(&self, (wanted, name): SortKey<'_>) -> Result<usize, usize> {
        let descriptors = self.descriptors();
        // The ends are tried first, because that is where a list is changed.
        let mut index = match descriptors {
            [first, ..] if wanted <= number(first) => 0,
            [.., last] if wanted > number(last) => return Err(descriptors.len()),
            _ => descriptors.partition_point(|descriptor| number(descriptor) < wanted),
        };
        while descriptors.get(index).is_some_and(|descriptor| number(descriptor) == wanted) {
            // `memcmp` can be very slow on empty slices, whose pointers are not mapped.
            let found = self.get(index).1.name;
            match if name.is_empty() { found.len().cmp(&0) } else { found.cmp(name) } {
                Ordering::Less => index += 1,
                Ordering::Equal => return Ok(index),
                Ordering::Greater => break,
            }
        }
        Err(index)
    }

    #[inline]
    pub(super) fn insert(&mut self, index: usize, number: u64, element: &Element<'_>) {
        let size = element.encoded_len();
        let start = self.start_of(index);
        let old_len = self.bytes.len();
        let (descriptor_at, element_at) = (index * DESCRIPTOR_BYTES, self.len * DESCRIPTOR_BYTES + start);
        self.set_filled_bytes(old_len + DESCRIPTOR_BYTES + size);
        self.bytes.copy_within(element_at..old_len, element_at + DESCRIPTOR_BYTES + size);
        self.bytes.copy_within(descriptor_at..element_at, descriptor_at + DESCRIPTOR_BYTES);
        self.bytes[descriptor_at..][..8].copy_from_slice(&number.to_le_bytes());
        self.bytes[descriptor_at + 8..][..4].copy_from_slice(&(start as u32).to_le_bytes());
        self.len += 1;
        self.shift_ends(index, size as u32);
        element.encode_into(&mut self.bytes[element_at + DESCRIPTOR_BYTES..]);
    }

    #[inline]
    pub(super) fn replace(&mut self, index: usize, element: &Element<'_>) {
        let (start, end) = (self.start_of(index), self.start_of(index + 1));
        let size = element.encoded_len();
        let at = self.len * DESCRIPTOR_BYTES + start;
        let old_len = self.bytes.len();
        if size != end - start {
            let new_len = old_len - (end - start) + size;
            self.set_filled_bytes(new_len.max(old_len));
            self.bytes.copy_within(at + end - start..old_len, at + size);
            self.set_filled_bytes(new_len);
            self.shift_ends(index, (size as u32).wrapping_sub((end - start) as u32));
        }
        element.encode_into(&mut self.bytes[at..]);
    }

    #[inline]
    pub(super) fn remove(&mut self, index: usize) {
        let (start, end) = (self.start_of(index), self.start_of(index + 1));
        let old_len = self.bytes.len();
        let (descriptor_at, element_at) = (index * DESCRIPTOR_BYTES, self.len * DESCRIPTOR_BYTES + start);
        self.bytes.copy_within(descriptor_at + DESCRIPTOR_BYTES..element_at, descriptor_at);
        self.bytes.copy_within(element_at + end - start..old_len, element_at - DESCRIPTOR_BYTES);
        self.set_filled_bytes(old_len - DESCRIPTOR_BYTES - (end - start));
        self.len -= 1;
        self.shift_ends(index, ((end - start) as u32).wrapping_neg());
    }

    /// Splits off and returns the upper records, after the one at `changed` has made the leaf too large.
    ///
    /// Keys often come in order, as a list's always do. So a changed record at either end gets a leaf to itself, with
    /// room for more, and the other leaf stays full.
    pub(super) fn split(&mut self, changed: usize) -> Self {
        let half = self.start_of(self.len) / 2;
        let at = match changed {
            0 => 1,
            _ if changed == self.len - 1 => changed,
            _ => self.descriptors().partition_point(|descriptor| end(descriptor) <= half).clamp(1, self.len - 1),
        };
        let part = |range: std::ops::Range<usize>| {
            let start = self.start_of(range.start);
            let descriptors = self.descriptors()[range.clone()].as_flattened();
            let elements = &self.bytes[self.len * DESCRIPTOR_BYTES..][start..self.start_of(range.end)];
            let room = if range == (changed..changed + 1) { MAX_LEAF_BYTES } else { 0 };
            let mut leaf =
                Self { bytes: Vec::with_capacity(room.max(descriptors.len() + elements.len())), len: range.len() };
            leaf.bytes.extend_from_slice(descriptors);
            leaf.bytes.extend_from_slice(elements);
            leaf.shift_ends(0, (start as u32).wrapping_neg());
            leaf
        };
        let upper = part(at..self.len);
        *self = part(0..at);
        upper
    }

    /// Keeps only the records whose index `keep` accepts.
    pub(super) fn retain(&mut self, mut keep: impl FnMut(usize, &Self) -> bool) {
        let kept: SmallVec<[usize; 64]> = (0..self.len).filter(|&index| keep(index, self)).collect();
        if kept.len() < self.len {
            let size_of_record = |&index: &usize| DESCRIPTOR_BYTES + self.start_of(index + 1) - self.start_of(index);
            let mut rest = Self { bytes: Vec::with_capacity(kept.iter().map(size_of_record).sum()), len: 0 };
            for (number, element) in kept.into_iter().map(|index| self.get(index)) {
                rest.insert(rest.len, number, &element);
            }
            *self = rest;
        }
    }

    /// Appends the records of the leaf's right neighbour.
    pub(super) fn absorb(&mut self, upper: &Self) {
        for index in 0..upper.len {
            let (number, element) = upper.get(index);
            self.insert(self.len, number, &element);
        }
    }

    #[inline]
    fn descriptors(&self) -> &[Descriptor] {
        self.bytes[..self.len * DESCRIPTOR_BYTES].as_chunks().0
    }

    #[inline]
    fn start_of(&self, index: usize) -> usize {
        index.checked_sub(1).map_or(0, |before| end(&self.descriptors()[before]))
    }

    /// Adds a distance to the ends of the elements from `first` on. The addition wraps, so it can also move them back.
    #[inline]
    fn shift_ends(&mut self, first: usize, distance: u32) {
        for descriptor in
            self.bytes[first * DESCRIPTOR_BYTES..self.len * DESCRIPTOR_BYTES].as_chunks_mut::<DESCRIPTOR_BYTES>().0
        {
            let shifted = (end(descriptor) as u32).wrapping_add(distance);
            descriptor[8..].copy_from_slice(&shifted.to_le_bytes());
        }
    }

    /// Resizes the buffer. It grows by the allocator's own steps, and gives room back once most of it is unused.
    #[inline]
    fn set_filled_bytes(&mut self, len: usize) {
        if len > self.bytes.capacity() {
            self.bytes.reserve_exact(allocation_bytes(len) - self.bytes.len());
        }
        let is_sparse = len < self.bytes.len() && len < self.bytes.capacity() / 4;
        self.bytes.resize(len, 0);
        if is_sparse {
            self.bytes.shrink_to_fit();
        }
    }
}

#[inline(always)]
fn number(descriptor: &Descriptor) -> u64 {
    u64::from_le_bytes(*descriptor.first_chunk().expect("a descriptor is longer"))
}

#[inline(always)]
fn end(descriptor: &Descriptor) -> usize {
    u32::from_le_bytes(*descriptor.last_chunk().expect("a descriptor is longer")) as usize
}
