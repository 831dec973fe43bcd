//! The layout of an entry in its cell.
//!
//! ```text
//!  byte  0          6       7        11       15
//!        ┌──────────┬───────┬────────┬────────┬────────────┬─────────────┬─────┬───────┐
//!        │  header  │ state │ link 0 │ link 1 │ [deadline] │ [retention] │ key │ value │
//!        └──────────┴───────┴────────┴────────┴────────────┴─────────────┴─────┴───────┘
//!                   └─ the eviction policy's ─┘
//!
//!  header bit  0      4       9         10         11      13     27        36          48
//!              ┌──────┬───────┬─────────┬──────────┬───────┬──────┬─────────┬───────────┐
//!              │ kind │ table │ expires │ retained │ owner │ slot │ key len │ value len │
//!              └──────┴───────┴─────────┴──────────┴───────┴──────┴─────────┴───────────┘
//! ```
//!
//! An entry too large for a cell is *spilled*: its key and value are on the heap, the cell holds their index in their
//! place, and `key len` has its highest value. `kind` is never zero, which tells an entry from a hole. `table` and `slot`
//! together give the database. `expires` and `retained` say whether the deadline and the retention are present. `owner`
//! says which eviction policy, if any, tracks the entry.

use super::size_class::{Class, MAX_CELL_BYTES};
use crate::database::{database_of, table_of};
use crate::retention::Lifetime;
use crate::{Key, Kind, Retention, SPREADABLE_DATABASES};

pub(super) const STATE_AT: usize = 6;
pub(super) const LINKS_AT: usize = 7;
pub(super) const DEADLINE_AT: usize = 15;
const DEADLINE_BYTES: usize = 8;
const SPILL_INDEX_BYTES: usize = 4;

/// A range of the header's bits.
#[derive(Clone, Copy)]
struct Field {
    shift: u32,
    bits: u32,
}

impl Field {
    /// Returns the field of this width that comes right after this one.
    const fn then(self, bits: u32) -> Self {
        Self { shift: self.shift + self.bits, bits }
    }

    const fn max(self) -> usize {
        (1 << self.bits) - 1
    }
}

const KIND: Field = Field { shift: 0, bits: 4 };
const TABLE: Field = KIND.then(5);
const EXPIRES: Field = TABLE.then(1);
const RETENTION: Field = EXPIRES.then(1);
const OWNER: Field = RETENTION.then(2);
const SLOT: Field = OWNER.then(14);
const KEY_LEN: Field = SLOT.then(9);
const VALUE_LEN: Field = KEY_LEN.then(12);

/// This length of a key stands for a spilled entry.
const SPILLED: usize = KEY_LEN.max();

const _: () = assert!(VALUE_LEN.then(0).shift as usize == STATE_AT * 8);
const _: () = assert!(TABLE.max() >= SPREADABLE_DATABASES as usize);
const _: () = assert!(VALUE_LEN.max() >= MAX_CELL_BYTES - DEADLINE_AT);
// Every kind fits its field, and none is zero, which would make an entry look like a hole.
const _: () = {
    let mut index = 0;
    while index < Kind::ALL.len() {
        let number = Kind::ALL[index] as usize;
        assert!(number != 0 && number <= KIND.max());
        index += 1;
    }
};

#[derive(Clone, Copy)]
pub(super) struct Header(u64);

impl Header {
    /// `value_len` is `None` for a large collection or a stream, which is always spilled.
    #[inline]
    pub(super) fn new(key: &Key<'_>, kind: Kind, value_len: Option<usize>, lifetime: &Lifetime) -> Self {
        let header = Self(0).with(KIND, kind as usize).with(TABLE, table_of(key.db).into()).with(SLOT, key.slot.into());
        let header = header.with_lifetime(lifetime);
        let key_len = key.bytes.len();
        match value_len {
            Some(value_len) if key_len < SPILLED && header.body_at() + key_len + value_len <= MAX_CELL_BYTES => {
                header.with(KEY_LEN, key_len).with(VALUE_LEN, value_len)
            }
            _ => header.with(KEY_LEN, SPILLED).with(VALUE_LEN, SPILL_INDEX_BYTES),
        }
    }

    #[inline]
    pub(super) fn read(cell: &[u8]) -> Self {
        Self(u64::from_le_bytes(array(cell, 0)))
    }

    #[inline]
    pub(super) fn write(self, cell: &mut [u8]) {
        cell[..STATE_AT].copy_from_slice(&self.0.to_le_bytes()[..STATE_AT]);
    }

    #[inline]
    pub(super) fn kind(self) -> Kind {
        Kind::from_number(self.get(KIND) as u8).expect("a header is written only with a kind's number")
    }

    #[inline]
    pub(super) fn db(self) -> u8 {
        database_of(self.slot(), self.get(TABLE) as u8)
    }

    pub(super) fn slot(self) -> u16 {
        self.get(SLOT) as u16
    }

    pub(super) fn expires(self) -> bool {
        self.get(EXPIRES) != 0
    }

    pub(super) fn has_retention(self) -> bool {
        self.get(RETENTION) != 0
    }

    #[inline]
    pub(super) fn with_lifetime(self, lifetime: &Lifetime) -> Self {
        self.with(EXPIRES, lifetime.deadline_ms.is_some().into()).with(RETENTION, lifetime.has_retention().into())
    }

    pub(super) fn is_spilled(self) -> bool {
        self.get(KEY_LEN) == SPILLED
    }

    pub(super) fn owner(self) -> u8 {
        self.get(OWNER) as u8
    }

    pub(super) fn with_owner(self, owner: u8) -> Self {
        self.with(OWNER, owner.into())
    }

    /// Returns how many of the cell's bytes are the key.
    #[inline]
    pub(super) fn key_len(self) -> usize {
        if self.is_spilled() { 0 } else { self.get(KEY_LEN) }
    }

    pub(super) fn retention_at(self) -> usize {
        DEADLINE_AT + self.get(EXPIRES) * DEADLINE_BYTES
    }

    /// Returns the offset at which the key starts.
    pub(super) fn body_at(self) -> usize {
        self.retention_at() + self.get(RETENTION) * Retention::BYTES
    }

    /// Returns the offset at which the value ends.
    pub(super) fn end(self) -> usize {
        self.body_at() + self.key_len() + self.get(VALUE_LEN)
    }

    /// Returns the size class of the entry's cell.
    #[inline]
    pub(super) fn class(self) -> Class {
        let spare = if self.kind().reserves_room_to_grow() { self.end().next_power_of_two() / 4 - 1 } else { 0 };
        Class::fitting((self.end() + spare) & !spare)
    }

    #[inline]
    fn get(self, field: Field) -> usize {
        (self.0 >> field.shift) as usize & field.max()
    }

    fn with(self, field: Field, value: usize) -> Self {
        debug_assert!(value <= field.max());
        Self(self.0 & !((field.max() as u64) << field.shift) | (value as u64) << field.shift)
    }
}

#[inline]
pub(super) fn array<const N: usize>(cell: &[u8], at: usize) -> [u8; N] {
    cell[at..at + N].try_into().expect("the slice has N bytes")
}
