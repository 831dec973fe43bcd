//! Estimates for TinyLFU how often each key is used, with a Count-Min sketch behind a Bloom filter, the *doorkeeper*.
//!
//! A key's first use only enters the doorkeeper, so keys that are used once do not crowd the counters.

use ringcache_count_min as count_min;

const ROWS: usize = 4;
const COUNTERS_PER_ROW: usize = 16;
const ENTRIES_PER_BLOCK: usize = 8;
/// The counts are halved, and the doorkeeper emptied, after this many uses for each entry of the cache.
const USES_PER_ENTRY: usize = 32;

type Block = [[u8; COUNTERS_PER_ROW]; ROWS];

/// Where one key is counted.
struct Location {
    block: usize,
    /// The key's counter in each row of the block.
    cells: [usize; ROWS],
    /// The key's word in the block's doorkeeper, and its bits in that word.
    word: usize,
    bits: u64,
}

#[derive(Default)]
pub(crate) struct Frequencies {
    /// A key's counters are all in one block, which is one cache line.
    blocks: Vec<Block>,
    doorkeeper: Vec<[u64; 2 * ENTRIES_PER_BLOCK]>,
    uses: usize,
    /// The next block to halve. The blocks take turns, so that no single use pays for halving them all.
    hand: usize,
}

impl Frequencies {
    pub(crate) fn heap_bytes(&self) -> usize {
        size_of_val(&*self.blocks) + size_of_val(&*self.doorkeeper)
    }

    /// Counts a use of a key, in a cache of this many entries. If that number has changed much, the counts start
    /// afresh.
    pub(crate) fn count(&mut self, hash: u64, entries: usize) {
        let wanted = entries.div_ceil(ENTRIES_PER_BLOCK);
        if wanted.abs_diff(self.blocks.len()) > self.blocks.len() / 2 {
            *self = Self { blocks: vec![Block::default(); wanted], doorkeeper: vec![[0; _]; wanted], uses: 0, hand: 0 };
        }
        let Location { block, cells, word, bits } = self.locate(hash);
        if self.doorkeeper[block][word] & bits == bits {
            count_min::add_conservatively(self.blocks[block].as_flattened_mut(), cells, 1);
        }
        self.doorkeeper[block][word] |= bits;
        self.uses += 1;
        if self.uses == USES_PER_ENTRY * ENTRIES_PER_BLOCK {
            count_min::halve(self.blocks[self.hand].as_flattened_mut(), 1);
            self.doorkeeper[self.hand] = Default::default();
            self.uses = 0;
            self.hand = (self.hand + 1) % self.blocks.len();
        }
    }

    /// Returns a key's estimated number of uses. [`count`](Self::count) must have been called, or there are no blocks.
    pub(crate) fn estimate(&self, hash: u64) -> u32 {
        let Location { block, cells, word, bits } = self.locate(hash);
        let counted = count_min::estimate(self.blocks[block].as_flattened(), cells);
        u32::from(counted) + u32::from(self.doorkeeper[block][word] & bits == bits)
    }

    fn locate(&self, hash: u64) -> Location {
        let block = ((hash >> 32) * self.blocks.len() as u64) >> 32;
        let mixed = (hash ^ hash >> 32).wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 24;
        let cells =
            std::array::from_fn(|row| row * COUNTERS_PER_ROW + (mixed >> (4 * row)) as usize % COUNTERS_PER_ROW);
        let bits = [20, 26, 32].iter().fold(0, |bits, shift| bits | 1 << (mixed >> shift & 63));
        Location { block: block as usize, cells, word: (mixed >> 16) as usize % (2 * ENTRIES_PER_BLOCK), bits }
    }
}
