//! A Bloom filter that grows by adding layers (Almeida, Baquero, Preguiça and Hutchison, 2007).
//!
//! ```text
//!  byte  0         1           3        5            13      21
//!        ┌─────────┬───────────┬────────┬────────────┬───────┬─────────┬─────────┬───
//!        │ version │ expansion │ layers │ error rate │ items │ layer 1 │ layer 2 │ …
//!        └─────────┴───────────┴────────┴────────────┴───────┴─────────┴─────────┴───
//!
//!  layer 0      2       6          10
//!        ┌──────┬───────┬──────────┬─────────────────────────────────────────────────┐
//!        │ rows │ width │ capacity │ rows × width bits, lowest first, in whole bytes │
//!        └──────┴───────┴──────────┴─────────────────────────────────────────────────┘
//! ```
//!
//! Numbers are little-endian, and the rate is an `f64`. An item sets one bit in each row of the newest layer. Rows are
//! numbered through all the layers, so that each has its own hash. A layer's shape is stored because it comes from
//! floating-point functions, which may round differently on another machine.

use std::f64::consts::LN_2;

use smallvec::SmallVec;

use super::digest::Digest;
use super::{Draft, MAX_SKETCH_BYTES};

/// This bounds the cost of a lookup, which visits every layer. Only a filter with an expansion of 1 reaches it.
const MAX_LAYERS: usize = 1024;

const VERSION: u8 = 1;
const EXPANSION_AT: usize = 1;
const LAYERS_AT: usize = 3;
const ERROR_RATE_AT: usize = 5;
const ITEMS_AT: usize = 13;
const HEADER_BYTES: usize = 21;

const WIDTH_AT: usize = 2;
const CAPACITY_AT: usize = 6;
const LAYER_HEADER_BYTES: usize = 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("the Bloom filter is corrupt, or in a format that this node does not know")]
    Malformed,
    #[error("non scaling filter is full")]
    Full,
    #[error("the Bloom filter would be over the limit of {} MiB or {MAX_LAYERS} sub-filters", MAX_SKETCH_BYTES >> 20)]
    TooLarge,
}

/// A filter that is open for reading and changing. The changes collect in its [draft](Self::draft).
pub struct Bloom<'a> {
    value: Draft<'a>,
    layers: SmallVec<[Layer; 8]>,
}

impl<'a> Bloom<'a> {
    /// Makes an empty filter. The rate must be above 0 and below 1, and the capacity at least 1. With an expansion of
    /// 0, the filter never grows.
    pub fn new(error_rate: f64, capacity: u64, expansion: u16) -> Result<Self, Error> {
        let mut filter = Self { value: Draft::new(&[]), layers: SmallVec::new() };
        filter.value.write(0, &[VERSION]);
        filter.value.write(EXPANSION_AT, &expansion.to_le_bytes());
        filter.value.write(ERROR_RATE_AT, &error_rate.to_le_bytes());
        filter.add_layer(capacity)?;
        Ok(filter)
    }

    pub fn open(value: &'a [u8]) -> Result<Self, Error> {
        let mut filter = Self { value: Draft::new(value), layers: SmallVec::new() };
        let (layers, rate) = (u16::from_le_bytes(filter.value.read(LAYERS_AT)).into(), filter.error_rate());
        if !(value.first() == Some(&VERSION) && (1..=MAX_LAYERS).contains(&layers) && rate > 0.0 && rate < 1.0) {
            return Err(Error::Malformed);
        }
        for _ in 0..layers {
            let layer = filter.next_layer();
            if layer.rows == 0 || layer.width == 0 || layer.capacity == 0 || layer.end() > value.len() {
                return Err(Error::Malformed);
            }
            filter.layers.push(layer);
        }
        if filter.items() > filter.capacity() { Err(Error::Malformed) } else { Ok(filter) }
    }

    pub fn contains(&self, item: &[u8]) -> bool {
        self.has(Digest::of(item))
    }

    /// Adds an item, and returns whether it is new. An item that the filter seems to have already is not counted.
    pub fn add(&mut self, item: &[u8]) -> Result<bool, Error> {
        let (digest, items) = (Digest::of(item), self.items());
        if self.has(digest) {
            return Ok(false);
        }
        if items == self.capacity() {
            let expansion = self.expansion().ok_or(Error::Full)?;
            self.add_layer(self.newest().capacity * u64::from(expansion))?;
        }
        for (at, mask) in self.newest().bits(digest) {
            let [byte] = self.value.read(at);
            self.value.write(at, &[byte | mask]);
        }
        self.value.write(ITEMS_AT, &(items + 1).to_le_bytes());
        Ok(true)
    }

    pub fn items(&self) -> u64 {
        u64::from_le_bytes(self.value.read(ITEMS_AT))
    }

    /// Returns how many items the filter can hold before it must grow.
    pub fn capacity(&self) -> u64 {
        self.layers.iter().map(|layer| layer.capacity).sum()
    }

    pub fn layers(&self) -> usize {
        self.layers.len()
    }

    /// Returns how many times larger each layer is than the last, or `None` if the filter never grows.
    pub fn expansion(&self) -> Option<u16> {
        Some(u16::from_le_bytes(self.value.read(EXPANSION_AT))).filter(|&expansion| expansion > 0)
    }

    pub fn draft(&self) -> &Draft<'a> {
        &self.value
    }

    fn error_rate(&self) -> f64 {
        f64::from_le_bytes(self.value.read(ERROR_RATE_AT))
    }

    fn newest(&self) -> Layer {
        *self.layers.last().expect("a filter has a layer")
    }

    fn has(&self, digest: Digest) -> bool {
        let is_set = |(at, mask): (usize, u8)| self.value.read::<1>(at)[0] & mask != 0;
        self.layers.iter().rev().any(|layer| layer.bits(digest).all(is_set))
    }

    /// Reads what follows the known layers as a layer.
    fn next_layer(&self) -> Layer {
        let (at, first_row) =
            self.layers.last().map_or((HEADER_BYTES, 0), |last| (last.end(), last.first_row + last.rows));
        let rows = u16::from_le_bytes(self.value.read(at)).into();
        let width = u32::from_le_bytes(self.value.read(at + WIDTH_AT)) as usize;
        let capacity = u32::from_le_bytes(self.value.read(at + CAPACITY_AT)).into();
        Layer { at, first_row, rows, width, capacity }
    }

    fn add_layer(&mut self, capacity: u64) -> Result<(), Error> {
        let number = self.layers.len() + 1;
        let (rows, width) = shape(self.error_rate(), number, capacity);
        let layer = Layer { rows, width, capacity, ..self.next_layer() };
        if number > MAX_LAYERS || layer.end() > MAX_SKETCH_BYTES {
            return Err(Error::TooLarge);
        }
        // An item takes more than a bit, so within the size limit each of these numbers fits its field.
        self.value.write(layer.at, &(rows as u16).to_le_bytes());
        self.value.write(layer.at + WIDTH_AT, &(width as u32).to_le_bytes());
        self.value.write(layer.at + CAPACITY_AT, &(capacity as u32).to_le_bytes());
        self.value.write(LAYERS_AT, &(number as u16).to_le_bytes());
        self.value.grow_to(layer.end());
        self.layers.push(layer);
        Ok(())
    }
}

#[derive(Clone, Copy)]
struct Layer {
    at: usize,
    first_row: usize,
    rows: usize,
    width: usize,
    capacity: u64,
}

impl Layer {
    fn end(self) -> usize {
        self.at + LAYER_HEADER_BYTES + self.rows.saturating_mul(self.width).div_ceil(8)
    }

    /// Returns an item's bit in each row, as an offset into the value and a mask.
    fn bits(self, digest: Digest) -> impl Iterator<Item = (usize, u8)> {
        (0..self.rows).map(move |row| {
            let bit = row * self.width + digest.column(self.first_row + row, self.width);
            (self.at + LAYER_HEADER_BYTES + bit / 8, 1 << (bit % 8))
        })
    }
}

/// Returns the rows and the width of the n-th layer, whose error rate may be 1/(n(n+1)) of the filter's.
///
/// Those shares add up to less than 1 however many there are. So would halving the share each time, but that costs
/// 1.44 more bits for each item with every layer, where this grows with the logarithm of n.
fn shape(error_rate: f64, number: usize, capacity: u64) -> (usize, usize) {
    let ln_rate = error_rate.ln() - ((number * (number + 1)) as f64).ln();
    let rows = (-ln_rate / LN_2).ceil();
    let fill = (ln_rate / rows).exp();
    // False positives are not counted, so more items than the capacity are offered. The second term is room for bad
    // luck, of about three standard deviations in every row: the rate is to hold for each filter, not on average.
    let load = capacity as f64 / (1.0 - ln_rate.exp()) + 2.0 * (capacity as f64).sqrt();
    // This solves (1 - 1/width)^load = 1 - fill.
    let width = -1.0 / ((-fill).ln_1p() / load).exp_m1();
    (rows as usize, width.ceil() as usize)
}

#[cfg(test)]
mod tests;
