//! Holds a stream's entries, as a sorted sequence of blocks.

use super::block::Block;
use super::sorted::{Position, Sorted};
use super::{StreamEntry, StreamId};

const BLOCKS_PER_REPACK: usize = 128;

#[derive(Default)]
pub(super) struct Log {
    /// No block is empty, and each one's base is above the last id of the one before.
    blocks: Sorted<Block>,
    len: usize,
    block_bytes: usize,
    /// The running pass of repacking has done the blocks up to this id.
    repacked: StreamId,
}

impl Log {
    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn block_count(&self) -> usize {
        self.blocks.len()
    }

    #[inline]
    pub(super) fn bytes(&self) -> usize {
        self.blocks.bytes() + self.block_bytes
    }

    pub(super) fn last_id(&self) -> Option<StreamId> {
        self.blocks.last().map(|block| block.last)
    }

    /// Returns the blocks that have entries from this id on.
    #[inline]
    pub(super) fn blocks_from(&self, id: StreamId) -> impl Iterator<Item = &Block> + Clone {
        self.blocks.iter_from(self.reaching(id))
    }

    #[inline]
    pub(super) fn range(&self, first: StreamId, last: StreamId) -> impl Iterator<Item = StreamEntry<'_>> + Clone {
        let entries = self.blocks_from(first).flat_map(Block::entries);
        entries.skip_while(move |entry| entry.id < first).take_while(move |entry| entry.id <= last)
    }

    pub(super) fn reverse_range(
        &self,
        first: StreamId,
        last: StreamId,
    ) -> impl Iterator<Item = StreamEntry<'_>> + Clone {
        let blocks = self.blocks.iter_before(self.blocks.seek(|block| block.base <= last));
        // A block can only be read forwards, so its entries are decoded in advance.
        let entries = blocks.flat_map(move |block| {
            let mut entries = Vec::with_capacity(block.len());
            entries.extend(block.entries().take_while(|entry| entry.id <= last));
            entries.into_iter().rev()
        });
        entries.take_while(move |entry| entry.id >= first)
    }

    /// Adds an entry, unless one with its id is here. It belongs at the end, except in a copy that is being built.
    #[inline]
    pub(super) fn insert(&mut self, entry: StreamEntry<'_>) {
        if let Some(position) = self.blocks.previous(self.blocks.seek(|block| block.base <= entry.id)) {
            if self.blocks.at(position).is_some_and(|block| block.last >= entry.id) {
                return self.insert_within(position, entry);
            }
            if self.edit(position, |block| block.push(entry)) == Some(true) {
                return;
            }
        }
        self.add_block(Block::new(entry));
    }

    pub(super) fn duplicate(&self) -> Self {
        let mut copy = Self::default();
        self.blocks.iter().for_each(|block| copy.add_block(block.clone()));
        copy
    }

    fn add_block(&mut self, block: Block) {
        self.len += block.len();
        self.block_bytes += block.allocated_bytes();
        self.blocks.insert(self.reaching(block.base), block);
    }

    /// Splits the block at the entry, so that the next entries of a copy can be appended to the lower part.
    #[cold]
    fn insert_within(&mut self, position: Position, entry: StreamEntry<'_>) {
        if self.range(entry.id, entry.id).next().is_some() {
            return;
        }
        let Some(block) = self.take(position) else { return };
        let mut upper = block.entries().filter(|other| other.id > entry.id);
        if let Some(first) = upper.next() {
            self.add_block(Block::new(first));
        }
        upper.for_each(|other| self.insert(other));
        block.entries().filter(|other| other.id < entry.id).for_each(|other| self.insert(other));
        self.insert(entry);
    }

    /// Removes the entries from `first` to `last`, both included. A block that goes whole is freed without being read.
    pub(super) fn remove(&mut self, first: StreamId, last: StreamId) {
        let mut next = Some(first);
        while let Some(from) = next.filter(|&from| from <= last) {
            let position = self.reaching(from);
            let Some(block) = self.blocks.at(position).filter(|block| block.base <= last) else { return };
            next = block.last.next();
            let goes_whole = first <= block.base && block.last <= last;
            let remove = |block: &mut Block| {
                block.remove(first, last);
                block.len()
            };
            if goes_whole || self.edit(position, remove) == Some(0) {
                self.take(position);
            }
        }
    }

    /// Moves some blocks to new allocations, and adds the old ones to `vacated`. Returns whether any are left to move.
    pub(super) fn repack(&mut self, is_first_step: bool, vacated: &mut Vec<Vec<u8>>) -> bool {
        if is_first_step {
            self.repacked = StreamId::ZERO;
        }
        for _ in 0..BLOCKS_PER_REPACK {
            let position = self.blocks.seek(|block| block.last <= self.repacked);
            let Some((last, old)) = self.edit(position, |block| (block.last, block.repack())) else { return false };
            self.repacked = last;
            vacated.extend(old);
        }
        true
    }

    /// Frees blocks from the end, each at the cost of one from the allowance. Returns whether none is left.
    pub(super) fn free(&mut self, allowance: &mut usize) -> bool {
        while *allowance > 0
            && let Some(block) = self.blocks.pop()
        {
            self.block_bytes -= block.allocated_bytes();
            *allowance -= 1;
        }
        self.blocks.len() == 0
    }

    pub(super) fn validate(&self) {
        self.blocks.validate(|block| block.base);
        assert!(self.blocks.iter().is_sorted_by(|a, b| a.last < b.base));
        for block in self.blocks.iter() {
            assert!(block.entries().is_sorted_by(|a, b| a.id < b.id));
            assert_eq!(block.entries().last().map(|entry| entry.id), Some(block.last));
            assert_eq!(block.entries().count(), block.len());
        }
        assert_eq!(self.len, self.blocks.iter().map(Block::len).sum());
        assert_eq!(self.block_bytes, self.blocks.iter().map(Block::allocated_bytes).sum());
    }

    /// Returns the position of the first block whose last id is at least this one.
    #[inline]
    fn reaching(&self, id: StreamId) -> Position {
        self.blocks.seek(|block| block.last < id)
    }

    #[inline]
    fn edit<T>(&mut self, position: Position, edit: impl FnOnce(&mut Block) -> T) -> Option<T> {
        let block = self.blocks.at_mut(position)?;
        let (len, bytes) = (block.len(), block.allocated_bytes());
        let result = edit(block);
        self.len = self.len + block.len() - len;
        self.block_bytes = self.block_bytes + block.allocated_bytes() - bytes;
        Some(result)
    }

    fn take(&mut self, position: Position) -> Option<Block> {
        let block = self.blocks.remove(position)?;
        self.len -= block.len();
        self.block_bytes -= block.allocated_bytes();
        Some(block)
    }
}
