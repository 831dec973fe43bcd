//! How much memory the allocator, jemalloc, really holds for a buffer on the heap.

/// Allocations up to this size share a slab. Larger ones have pages of their own.
pub(crate) const MAX_SLAB_BYTES: usize = 14 << 10;

/// Returns the bytes that the allocator holds for a request. It has four size classes to each doubling, and beyond
/// 16 KiB it touches only the pages in use, plus one.
#[inline]
pub(crate) fn allocation_bytes(len: usize) -> usize {
    let step = (len.next_power_of_two() / 8).max(16);
    if len <= MAX_SLAB_BYTES { (len + step - 1) & !(step - 1) } else { len + (4 << 10) }
}
