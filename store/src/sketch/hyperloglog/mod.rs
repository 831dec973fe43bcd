//! HyperLogLog, in the bytes that Redis uses, so that values can be copied either way and counts agree.
//!
//! ```text
//!  byte  0      4          5        8              16
//!        ┌──────┬──────────┬────────┬──────────────┬───────────────────────────────────┐
//!        │ HYLL │ encoding │ unused │ cached count │ 16,384 registers, dense or sparse │
//!        └──────┴──────────┴────────┴──────────────┴───────────────────────────────────┘
//! ```
//!
//! An item's hash picks a register and a *rank*, and a register holds the highest rank that it has seen. The cached
//! count is little-endian, and stale if its top bit is set. Redis fills it in when it counts. Here counting is a pure
//! read, so only a value that came from Redis has one.

mod dense;
mod estimate;
mod hash;
mod sparse;
#[cfg(test)]
mod tests;

use self::estimate::{Histogram, estimate};
use self::hash::register_and_rank;
use super::Draft;

const INDEX_BITS: u32 = 14;
const REGISTERS: usize = 1 << INDEX_BITS;
const MAX_RANK: usize = (64 - INDEX_BITS + 1) as usize;

const ENCODING_AT: usize = 4;
const CACHE_AT: usize = 8;
const STALE_AT: usize = 15;
const HEADER_BYTES: usize = 16;
const DENSE: u8 = 0;
const SPARSE: u8 = 1;
const STALE: u8 = 0x80;

type Header = [u8; HEADER_BYTES];
/// A byte for each register.
type Registers = [u8; REGISTERS];

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("the value is not a HyperLogLog")]
    NotHyperLogLog,
    #[error("the HyperLogLog's runs do not cover its registers exactly")]
    Corrupt,
}

/// A value that has been recognised as a HyperLogLog.
#[derive(Clone, Copy)]
pub struct HyperLogLog<'a> {
    header: &'a Header,
    value: &'a [u8],
}

/// What adding items does to a value.
pub enum Update<'a> {
    Unchanged,
    Patched(Draft<'a>),
    /// The whole value is replaced, since a sparse value's bytes shift when it changes, and it can shrink.
    Replaced(Vec<u8>),
}

impl<'a> HyperLogLog<'a> {
    /// The value that holds no items.
    pub const EMPTY: &'static [u8] = b"HYLL\x01\0\0\0\0\0\0\0\0\0\0\x80\x7f\xff";

    pub fn open(value: &'a [u8]) -> Result<Self, Error> {
        match value.split_first_chunk::<HEADER_BYTES>() {
            Some((header @ [b'H', b'Y', b'L', b'L', encoding, ..], body))
                if *encoding == SPARSE || *encoding == DENSE && body.len() == dense::BYTES =>
            {
                Ok(Self { header, value })
            }
            _ => Err(Error::NotHyperLogLog),
        }
    }

    pub fn count(self) -> Result<i64, Error> {
        match i64::from_le_bytes(Draft::new(self.header).read(CACHE_AT)) {
            cached @ 0.. => Ok(cached),
            _ if self.is_dense() => Ok(estimate(&dense::histogram(self.body()))),
            _ => Ok(estimate(&sparse::histogram(self.body())?)),
        }
    }

    pub fn with_items(self, items: &[&[u8]]) -> Result<Update<'a>, Error> {
        let mut hits = items.iter().map(|item| register_and_rank(item));
        if self.is_dense() {
            let mut draft = Draft::new(self.value);
            if !hits.fold(false, |changed, (index, rank)| changed | dense::raise(&mut draft, index, rank)) {
                return Ok(Update::Unchanged);
            }
            draft.write(STALE_AT, &[self.header[STALE_AT] | STALE]);
            return Ok(Update::Patched(draft));
        }
        sparse::for_each_run(self.body(), |_, _| {})?;
        let mut body = self.body().to_vec();
        while let Some((index, rank)) = hits.next() {
            if sparse::raise(&mut body, index, rank).is_err() {
                let mut union = Union { dense: true, ..Union::default() };
                sparse::merge_into(&body, &mut union.registers)?;
                for (index, rank) in hits.chain([(index, rank)]) {
                    union.registers[index] = union.registers[index].max(rank);
                }
                return Ok(Update::Replaced(self.replaced_by(&union)));
            }
        }
        Ok(if body == self.body() { Update::Unchanged } else { Update::Replaced(self.with_body(SPARSE, &body)) })
    }

    /// Returns this value with the registers of a union in place of its own.
    pub fn replaced_by(self, union: &Union) -> Vec<u8> {
        match (!union.dense).then(|| sparse::encode(&union.registers)).flatten() {
            Some(body) => self.with_body(SPARSE, &body),
            None => self.with_body(DENSE, &dense::encode(&union.registers)),
        }
    }

    fn with_body(self, encoding: u8, body: &[u8]) -> Vec<u8> {
        let mut value = [self.header, body].concat();
        value[ENCODING_AT] = encoding;
        value[STALE_AT] |= STALE;
        value
    }

    fn is_dense(self) -> bool {
        self.header[ENCODING_AT] == DENSE
    }

    fn body(self) -> &'a [u8] {
        &self.value[HEADER_BYTES..]
    }
}

/// The items of several values together.
pub struct Union {
    registers: Registers,
    /// Whether any of the values was dense.
    dense: bool,
}

impl Default for Union {
    fn default() -> Self {
        Self { registers: [0; REGISTERS], dense: false }
    }
}

impl Union {
    /// Adds an item by any good hash of it. That suits only items that no stored HyperLogLog counts as well.
    #[inline]
    pub fn add_hash(&mut self, hash: u64) {
        let (index, rank) = hash::split(hash);
        self.registers[index] = self.registers[index].max(rank);
    }

    pub fn absorb(&mut self, other: &Self) {
        self.registers.iter_mut().zip(&other.registers).for_each(|(own, &other)| *own = other.max(*own));
    }

    pub fn include(&mut self, other: HyperLogLog<'_>) -> Result<(), Error> {
        if !other.is_dense() {
            return sparse::merge_into(other.body(), &mut self.registers);
        }
        self.dense = true;
        dense::merge_into(other.body(), &mut self.registers);
        Ok(())
    }

    pub fn count(&self) -> i64 {
        estimate(&estimate::histogram(self.registers.as_chunks().0.iter().copied()))
    }
}
