//! Stores a Count-Min sketch (Cormode and Muthukrishnan, 2005) as a value. Its counts may be too high, but never too
//! low.
//!
//! ```text
//!  byte  0         1       3       7       15
//!        ┌─────────┬───────┬───────┬───────┬────────────────────────────────────────┐
//!        │ version │ depth │ width │ total │ depth rows of width counters, 4 B each │
//!        └─────────┴───────┴───────┴───────┴────────────────────────────────────────┘
//! ```
//!
//! Numbers are little-endian. An item adds to one counter in each row, and its count is the least of those.

use ringcache_count_min::{self as count_min, Counters};

use super::digest::Digest;
use super::{Draft, MAX_SKETCH_BYTES};

/// This bounds the cost of an operation on an item, which visits every row.
pub const MAX_DEPTH: usize = 1024;

const VERSION: u8 = 1;
const DEPTH_AT: usize = 1;
const WIDTH_AT: usize = 3;
const TOTAL_AT: usize = 7;
const HEADER_BYTES: usize = 15;
const COUNTER_BYTES: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("the sketch is corrupt, or in a format that this node does not know")]
    Malformed,
    #[error("the sketch would be over the limit of {} MiB or a depth of {MAX_DEPTH}", MAX_SKETCH_BYTES >> 20)]
    TooLarge,
    #[error("width/depth is not equal")]
    Mismatch,
    #[error("MERGE overflow")]
    MergeOverflow,
}

/// A sketch that is open for reading and changing. The changes collect in its [draft](Self::draft).
pub struct CountMin<'a> {
    table: Table<'a>,
    width: usize,
    depth: usize,
}

/// A sketch's value, seen as the counters that follow its header.
struct Table<'a> {
    value: Draft<'a>,
}

impl Counters for Table<'_> {
    type Count = u32;

    fn cell_count(&self) -> usize {
        (self.value.size() - HEADER_BYTES) / COUNTER_BYTES
    }

    fn load(&self, cell: usize) -> u32 {
        u32::from_le_bytes(self.value.read(HEADER_BYTES + cell * COUNTER_BYTES))
    }

    fn store(&mut self, cell: usize, count: u32) {
        self.value.write(HEADER_BYTES + cell * COUNTER_BYTES, &count.to_le_bytes());
    }
}

/// Returns the width and depth at which a count is too high by more than `error` times the total with at most this
/// probability. Both arguments must be above 0 and below 1.
pub fn dimensions(error: f64, probability: f64) -> (usize, usize) {
    ((2.0 / error).ceil() as usize, (-probability.log2()).ceil() as usize)
}

impl<'a> CountMin<'a> {
    /// Makes an empty sketch. Both dimensions must be at least 1.
    pub fn new(width: usize, depth: usize) -> Result<Self, Error> {
        let mut value = Draft::new(&[]);
        value.grow_to(size(width, depth).ok_or(Error::TooLarge)?);
        value.write(0, &[VERSION]);
        value.write(DEPTH_AT, &(depth as u16).to_le_bytes());
        value.write(WIDTH_AT, &(width as u32).to_le_bytes());
        Ok(Self { table: Table { value }, width, depth })
    }

    pub fn open(bytes: &'a [u8]) -> Result<Self, Error> {
        let value = Draft::new(bytes);
        let depth = u16::from_le_bytes(value.read(DEPTH_AT)).into();
        let width = u32::from_le_bytes(value.read(WIDTH_AT)) as usize;
        let sketch = Self { table: Table { value }, width, depth };
        let sound = size(sketch.width, depth) == Some(bytes.len()) && bytes[0] == VERSION && sketch.total() >= 0;
        if sound { Ok(sketch) } else { Err(Error::Malformed) }
    }

    pub fn count(&self, item: &[u8]) -> u32 {
        count_min::estimate(&self.table, self.cells(item))
    }

    /// Adds to an item's count, and returns the new count. Counters stop at `u32::MAX`.
    pub fn add(&mut self, item: &[u8], amount: u64) -> u32 {
        let cells = self.cells(item);
        let count = count_min::add(&mut self.table, cells, amount.try_into().unwrap_or(u32::MAX));
        self.table.value.write(TOTAL_AT, &self.total().saturating_add_unsigned(amount).to_le_bytes());
        count
    }

    pub fn width(&self) -> usize {
        self.width
    }

    pub fn depth(&self) -> usize {
        self.depth
    }

    /// Returns the sum of all the amounts that were added.
    pub fn total(&self) -> i64 {
        i64::from_le_bytes(self.table.value.read(TOTAL_AT))
    }

    pub fn draft(&self) -> &Draft<'a> {
        &self.table.value
    }

    /// Returns the value of a sketch of these dimensions that is the weighted sum of other sketches' values.
    pub fn merged(&self, sources: &[(&[u8], i64)]) -> Result<Vec<u8>, Error> {
        let mut total = 0i128;
        for &(bytes, weight) in sources {
            let source = CountMin::open(bytes)?;
            if (source.width, source.depth) != (self.width, self.depth) {
                return Err(Error::Mismatch);
            }
            total = total.saturating_add(i128::from(source.total()) * i128::from(weight));
        }
        let total = i64::try_from(total).ok().filter(|&total| total >= 0).ok_or(Error::MergeOverflow)?;
        let mut merged = Vec::with_capacity(self.table.value.size());
        merged.extend(self.table.value.read::<TOTAL_AT>(0));
        merged.extend(total.to_le_bytes());
        for index in 0..self.width * self.depth {
            let counter = |bytes: &[u8]| u32::from_le_bytes(bytes[HEADER_BYTES..].as_chunks().0[index]);
            let sum: i128 =
                sources.iter().map(|&(bytes, weight)| i128::from(counter(bytes)) * i128::from(weight)).sum();
            merged.extend(u32::try_from(sum).map_err(|_| Error::MergeOverflow)?.to_le_bytes());
        }
        Ok(merged)
    }

    /// Returns the item's counter in each row.
    fn cells(&self, item: &[u8]) -> impl Iterator<Item = usize> + use<> {
        let (digest, width) = (Digest::of(item), self.width);
        (0..self.depth).map(move |row| row * width + digest.column(row, width))
    }
}

/// Returns the size of a sketch, or `None` if these dimensions are not allowed.
fn size(width: usize, depth: usize) -> Option<usize> {
    let size = width.checked_mul(depth)?.checked_mul(COUNTER_BYTES)?.checked_add(HEADER_BYTES)?;
    (width > 0 && (1..=MAX_DEPTH).contains(&depth) && size <= MAX_SKETCH_BYTES).then_some(size)
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    fn holding(width: usize, depth: usize, counts: &[(&str, u64)]) -> Vec<u8> {
        let mut sketch = CountMin::new(width, depth).unwrap();
        for (item, amount) in counts {
            sketch.add(item.as_bytes(), *amount);
        }
        sketch.draft().applied(0)
    }

    #[test]
    fn measured_errors_are_within_those_asked_for() {
        const ITEMS: u64 = 50_000;
        let zipf: Vec<(String, u64)> = (1..=ITEMS).map(|rank| (format!("item:{rank}"), 100_000 / rank)).collect();
        let zipf: Vec<(&str, u64)> = zipf.iter().map(|(item, count)| (item.as_str(), *count)).collect();
        for (error, probability) in [(0.01, 0.5), (0.01, 0.1), (0.001, 0.01), (0.0001, 0.001)] {
            let (width, depth) = dimensions(error, probability);
            let value = holding(width, depth, &zipf);
            let sketch = CountMin::open(&value).unwrap();
            let excess = |&(item, count): &(&str, u64)| u64::from(sketch.count(item.as_bytes())).checked_sub(count);
            let excesses: Vec<u64> = zipf.iter().map(excess).collect::<Option<_>>().expect("no count is too low");
            let allowed = error * sketch.total() as f64;
            let over = excesses.iter().filter(|&&excess| excess as f64 > allowed).count() as f64 / ITEMS as f64;
            println!(
                "Count-Min: error {error}, probability {probability}: {width} × {depth}, total {}, \
                 allowed {allowed:.0}, mean excess {:.1}, largest {}, share over {over}",
                sketch.total(),
                excesses.iter().sum::<u64>() as f64 / ITEMS as f64,
                excesses.iter().max().unwrap(),
            );
            assert!(over < probability);
        }
    }

    #[test]
    fn a_merge_is_the_sketch_of_the_weighted_counts() {
        let (left, right) = (holding(9, 3, &[("a", 5), ("b", 2)]), holding(9, 3, &[("b", 1)]));
        let into = CountMin::open(&left).unwrap();
        assert_eq!(into.merged(&[(&left, 3), (&right, -2)]), Ok(holding(9, 3, &[("a", 15), ("b", 4)])));
        for weight in [-1, 1 << 31, i64::MAX, i64::MIN] {
            assert_eq!(into.merged(&[(&left, weight)]), Err(Error::MergeOverflow));
        }
        assert_eq!(into.merged(&[(&holding(3, 9, &[]), 1)]), Err(Error::Mismatch));
    }

    #[test]
    fn the_stored_format_does_not_change() {
        let header = [1, 2, 0, 3, 0, 0, 0, 7, 0, 0, 0, 0, 0, 0, 0];
        let counters = [0, 5, 2, 3, 4, 0].map(u32::to_le_bytes);
        assert_eq!(holding(3, 2, &[("a", 1), ("b", 2), ("c", 4)]), [&header, counters.as_flattened()].concat());
    }

    #[test]
    fn damaged_bytes_never_panic() {
        let (mut random, sound) = (StdRng::seed_from_u64(1), holding(2, 2, &[("a", 1)]));
        assert!((0..sound.len()).all(|len| CountMin::open(&sound[..len]).is_err()));
        for _ in 0..5_000 {
            let mut value = sound.clone();
            *value.choose_mut(&mut random).unwrap() = random.random();
            if let Ok(mut sketch) = CountMin::open(&value) {
                assert_eq!(sketch.merged(&[(&value, 1)]).as_ref(), Ok(&value));
                assert_eq!((sketch.add(b"a", u64::MAX), sketch.total()), (u32::MAX, i64::MAX));
            }
        }
    }
}
