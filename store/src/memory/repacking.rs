//! Moves the leaves of large collections and the blocks of streams together, once many have been freed from between them.
//!
//! The allocator fills its oldest slabs first, so allocating every leaf anew empties the others.

use std::cmp::Reverse;

use super::spills::Spill;

/// A pass starts once the large collections have shrunk by one part in this many, and by `MIN_SHRINKAGE_BYTES`.
const SHRINKAGE_SHARE: usize = 16;
const MIN_SHRINKAGE_BYTES: usize = 256 << 10;
const LEAVES_PER_STEP: usize = 1024;
const SPILLS_PER_STEP: usize = 4096;

#[derive(Default)]
pub(super) struct Repacking {
    /// The most bytes that the large collections have held since the last pass started.
    peak_bytes: usize,
    /// The spill, and the record in it, that the running pass has reached.
    cursor: Option<(usize, usize)>,
}

impl Repacking {
    pub(super) fn note(&mut self, held_bytes: usize) {
        self.peak_bytes = self.peak_bytes.max(held_bytes);
    }

    /// Continues a pass, or starts one if enough has been freed. Returns false if there was nothing to do.
    pub(super) fn step(&mut self, held_bytes: usize, spills: &mut [Spill]) -> bool {
        self.note(held_bytes);
        if self.cursor.is_none()
            && self.peak_bytes - held_bytes > MIN_SHRINKAGE_BYTES.max(self.peak_bytes / SHRINKAGE_SHARE)
        {
            *self = Self { peak_bytes: held_bytes, cursor: Some((0, 0)) };
        }
        let Some((mut index, mut record)) = self.cursor else { return false };
        let end: usize = spills.len().min(index + SPILLS_PER_STEP);
        let mut vacated: Vec<Vec<u8>> = Vec::new();
        while index < end && vacated.len() < LEAVES_PER_STEP {
            let next = spills[index].heap_value.as_mut().and_then(|value| value.repack(record, &mut vacated));
            (index, record) = next.map_or((index + 1, 0), |record| (index, record));
        }
        // The allocator's cache hands out what was freed last, whatever its slab. Freeing in order of address keeps
        // those buffers to a few slabs.
        vacated.sort_unstable_by_key(|buffer| Reverse(buffer.as_ptr()));
        self.cursor = (index < spills.len()).then_some((index, record));
        true
    }
}
