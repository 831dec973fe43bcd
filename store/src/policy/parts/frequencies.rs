//! TinyLFU's estimate of how often each key is used: a Count-Min sketch behind a Bloom filter, the *doorkeeper*.
//!
//! A key's first use only enters the doorkeeper, so keys that are used once do not crowd the counters.

const ROWS: usize = 4;
const COUNTERS_PER_ROW: usize = 16;
const ENTRIES_PER_BLOCK: usize = 8;
/// The counts are halved, and the doorkeeper emptied, after this many uses for each entry of the cache.
const USES_PER_ENTRY: usize = 32;

#[derive(Default)]
pub(crate) struct Frequencies {
    /// A key's counters are all in one block, which is one cache line.
    blocks: Vec<[[u8; COUNTERS_PER_ROW]; ROWS]>,
    doorkeeper: Vec<[u64; 2 * ENTRIES_PER_BLOCK]>,
    uses: usize,
    /// The next block to age. They take turns, so that no use waits for them all.
    hand: usize,
}

impl Frequencies {
    pub(crate) fn heap_bytes(&self) -> usize {
        size_of_val(&*self.blocks) + size_of_val(&*self.doorkeeper)
    }

    pub(crate) fn count(&mut self, hash: u64, entries: usize) {
        let wanted = entries.div_ceil(ENTRIES_PER_BLOCK);
        if wanted.abs_diff(self.blocks.len()) > self.blocks.len() / 2 {
            let (blocks, doorkeeper) = (vec![Default::default(); wanted], vec![Default::default(); wanted]);
            *self = Self { blocks, doorkeeper, uses: 0, hand: 0 };
        }
        let (block, columns, word, bits) = self.locate(hash);
        if self.doorkeeper[block][word] & bits == bits {
            let least = self.least(block, columns);
            for (row, column) in self.blocks[block].iter_mut().zip(columns) {
                row[column] = row[column].max(least.saturating_add(1));
            }
        }
        self.doorkeeper[block][word] |= bits;
        self.uses += 1;
        if self.uses == USES_PER_ENTRY * ENTRIES_PER_BLOCK {
            self.blocks[self.hand].as_flattened_mut().iter_mut().for_each(|counter| *counter /= 2);
            self.doorkeeper[self.hand] = Default::default();
            (self.uses, self.hand) = (0, (self.hand + 1) % self.blocks.len());
        }
    }

    /// Something has been counted.
    pub(crate) fn estimate(&self, hash: u64) -> u32 {
        let (block, columns, word, bits) = self.locate(hash);
        u32::from(self.least(block, columns)) + u32::from(self.doorkeeper[block][word] & bits == bits)
    }

    fn least(&self, block: usize, columns: [usize; ROWS]) -> u8 {
        self.blocks[block].iter().zip(columns).map(|(row, column)| row[column]).fold(u8::MAX, u8::min)
    }

    /// A key's block, its column in each row, and its word and bits in the doorkeeper.
    fn locate(&self, hash: u64) -> (usize, [usize; ROWS], usize, u64) {
        let block = ((hash >> 32) * self.blocks.len() as u64) >> 32;
        let mixed = (hash ^ hash >> 32).wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 24;
        let columns = std::array::from_fn(|row| (mixed >> (4 * row)) as usize % COUNTERS_PER_ROW);
        let bits = [20, 26, 32].iter().fold(0, |bits, shift| bits | 1 << (mixed >> shift & 63));
        (block as usize, columns, (mixed >> 16) as usize % (2 * ENTRIES_PER_BLOCK), bits)
    }
}
