//! Collects a command's changes to a value, and turns them into the patches that are stored and replicated.

use std::collections::BTreeMap;
use std::ops::Range;

use smallvec::{SmallVec, smallvec};

const BLOCK_BYTES: usize = 32;

/// A value with changes that are not stored yet. It copies only the blocks that are written to.
///
/// A command makes all its changes here first, so it reads its own writes, knows how much room it needs before it
/// stores anything, and stores a byte once however often it changed. Bytes past the end read as zero.
pub struct Draft<'a> {
    base: &'a [u8],
    len: usize,
    /// The blocks that were written to, by their offset, which is a multiple of `BLOCK_BYTES`.
    blocks: BTreeMap<usize, [u8; BLOCK_BYTES]>,
}

/// Bytes to write over a value. If they start past its end, zeros fill the gap.
#[derive(Debug, PartialEq, Eq)]
pub struct Patch {
    pub offset: usize,
    pub bytes: SmallVec<[u8; 16]>,
}

impl<'a> Draft<'a> {
    pub fn new(base: &'a [u8]) -> Self {
        Self { base, len: base.len(), blocks: BTreeMap::new() }
    }

    /// The value's length with the changes.
    pub fn size(&self) -> usize {
        self.len
    }

    /// How many bytes the changes add.
    pub fn growth(&self) -> usize {
        self.len - self.base.len()
    }

    /// Returns the patches that turn the base into the draft. Changes at most `max_gap` bytes apart share a patch.
    ///
    /// They go from back to front, so only the first can make the value grow, and a header changes after what it
    /// describes.
    pub fn patches(&self, max_gap: usize) -> Vec<Patch> {
        let written = self.blocks.iter().flat_map(|(&start, block)| (start..).zip(block));
        let changed = written.filter(|&(at, byte)| byte != self.base.get(at).unwrap_or(&0)).map(|(at, _)| at);
        let new_end = (self.growth() > 0).then(|| self.len - 1);
        let mut spans: SmallVec<[Range<usize>; 16]> = SmallVec::new();
        for at in changed.chain(new_end) {
            match spans.last_mut() {
                Some(span) if at.saturating_sub(span.end) <= max_gap => span.end = at + 1,
                _ => spans.push(at..at + 1),
            }
        }
        let patch = |span: Range<usize>| {
            let mut bytes = smallvec![0; span.len()];
            self.fill(span.start, &mut bytes);
            Patch { offset: span.start, bytes }
        };
        spans.into_iter().rev().map(patch).collect()
    }

    #[inline]
    pub(super) fn read<const N: usize>(&self, at: usize) -> [u8; N] {
        let mut bytes = [0; N];
        self.fill(at, &mut bytes);
        bytes
    }

    pub(super) fn write(&mut self, at: usize, bytes: &[u8]) {
        let end = at + bytes.len();
        self.grow_to(end);
        for start in (at - at % BLOCK_BYTES..end).step_by(BLOCK_BYTES) {
            let block = self.blocks.entry(start).or_insert_with(|| {
                let mut block = [0; BLOCK_BYTES];
                copy_overlap(self.base, 0, &mut block, start);
                block
            });
            copy_overlap(bytes, at, block, start);
        }
    }

    pub(super) fn grow_to(&mut self, len: usize) {
        self.len = self.len.max(len);
    }

    /// Copies the bytes from `at` on into `zeros`, which must hold zeros to stand for any bytes past the end.
    #[inline]
    fn fill(&self, at: usize, zeros: &mut [u8]) {
        copy_overlap(self.base, 0, zeros, at);
        for (&start, block) in self.blocks.range(at - at % BLOCK_BYTES..at + zeros.len()) {
            copy_overlap(block, start, zeros, at);
        }
    }

    /// The value that the store would hold after the patches.
    #[cfg(test)]
    pub(super) fn applied(&self, max_gap: usize) -> Vec<u8> {
        let mut value = self.base.to_vec();
        for Patch { offset, bytes } in self.patches(max_gap) {
            value.resize(value.len().max(offset + bytes.len()), 0);
            value[offset..][..bytes.len()].copy_from_slice(&bytes);
        }
        value
    }
}

/// Copies what two pieces of one value have in common, given where each starts.
#[inline]
fn copy_overlap(from: &[u8], from_at: usize, to: &mut [u8], to_at: usize) {
    let (start, end) = (from_at.max(to_at), (from_at + from.len()).min(to_at + to.len()));
    if start < end {
        to[start - to_at..end - to_at].copy_from_slice(&from[start - from_at..end - from_at]);
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    #[test]
    fn a_draft_reads_and_ends_up_like_a_copy() {
        let mut random = StdRng::seed_from_u64(1);
        for _ in 0..500 {
            let base: Vec<u8> = (0..random.random_range(0..200)).map(|_| random.random_range(0..3)).collect();
            let (mut draft, mut copy) = (Draft::new(&base), base.clone());
            for _ in 0..random.random_range(0..8) {
                let bytes: Vec<u8> = (0..random.random_range(1..70)).map(|_| random.random_range(0..3)).collect();
                let at = random.random_range(0..300);
                draft.write(at, &bytes);
                copy.resize(copy.len().max(at + bytes.len()), 0);
                copy[at..][..bytes.len()].copy_from_slice(&bytes);
                let at = random.random_range(0..400);
                assert_eq!(draft.read::<9>(at), std::array::from_fn(|i| *copy.get(at + i).unwrap_or(&0)));
            }
            assert_eq!(draft.applied(random.random_range(0..40)), copy);
        }
    }

    #[test]
    fn patches_hold_only_what_changed_and_growth_comes_first() {
        let mut draft = Draft::new(&[7; 100]);
        draft.write(10, &[7, 1, 7, 2, 7]);
        draft.write(50, &[7]);
        draft.grow_to(1 << 20);
        let patch = |offset, bytes: &[u8]| Patch { offset, bytes: bytes.into() };
        assert_eq!(draft.patches(1), [patch((1 << 20) - 1, &[0]), patch(11, &[1, 7, 2])]);
    }
}
