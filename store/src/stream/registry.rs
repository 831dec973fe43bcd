//! Holds a stream's groups, or a group's consumers, by name and by number.
//!
//! Commands use the names. Changes and pending entries use the numbers, so that their size does not depend on a name's.

use std::ops::{Deref, Range};

use super::sorted::Sorted;
use crate::allocation::allocation_bytes;

/// The longest name of a group or a consumer.
pub const MAX_NAME_BYTES: usize = 8 << 10;

/// The two numbers that are left out stand for "none" in a pending entry and in a change.
const NUMBERS: Range<u64> = 1..u64::MAX;

/// A part of a stream that has memory of its own.
pub trait Part: Default {
    /// Returns the memory that the part has allocated.
    fn bytes(&self) -> usize;

    /// Frees allocations, each at the cost of one from the allowance. Returns whether the rest is quick to drop.
    fn free(&mut self, allowance: &mut usize) -> bool;

    /// Panics if an invariant is broken.
    fn validate(&self);
}

/// A group or a consumer, with its identity.
pub struct Named<T> {
    /// The number may be used again once its owner is gone.
    pub number: u64,
    pub name: Box<[u8]>,
    value: T,
}

impl<T> Deref for Named<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}

#[derive(Default)]
pub struct Registry<T> {
    by_number: Sorted<Named<T>>,
    numbers_by_name: Sorted<(Box<[u8]>, u64)>,
    /// The memory of the names, and the memory that the values have allocated.
    owned_bytes: usize,
}

impl<T: Part> Registry<T> {
    pub fn count(&self) -> usize {
        self.by_number.len()
    }

    #[inline]
    pub fn get(&self, number: u64) -> Option<&Named<T>> {
        self.by_number.find(|named| named.number.cmp(&number))
    }

    #[inline]
    pub fn find(&self, name: &[u8]) -> Option<&Named<T>> {
        self.get(self.numbers_by_name.find(|(other, _)| (**other).cmp(name))?.1)
    }

    /// Returns the items in the order of their names.
    pub fn by_name(&self) -> impl Iterator<Item = &Named<T>> + Clone {
        self.numbers_by_name.iter().filter_map(|&(_, number)| self.get(number))
    }

    /// Returns the items in the order of their numbers.
    pub fn iter(&self) -> impl Iterator<Item = &Named<T>> + Clone {
        self.by_number.iter()
    }

    /// Returns a number that no item has.
    pub fn unused_number(&self) -> u64 {
        let next = self.by_number.last().map_or(NUMBERS.start, |named| named.number + 1);
        (next..NUMBERS.end).chain(NUMBERS).find(|&number| self.get(number).is_none()).expect("memory runs out first")
    }

    /// Returns the item that has the lowest number above this one.
    pub(super) fn after(&self, number: u64) -> Option<&Named<T>> {
        self.by_number.at(self.by_number.seek(|named| named.number <= number))
    }

    /// Edits the item that has this number, after adding it if there is none. No item is added under another's name.
    #[inline]
    pub(super) fn put(&mut self, number: u64, name: &[u8], edit: impl FnOnce(&mut T)) {
        if let Err(position) = self.by_number.search(|named| named.number.cmp(&number))
            && let Err(name_position) = self.numbers_by_name.search(|(other, _)| (**other).cmp(name))
            && NUMBERS.contains(&number)
        {
            self.by_number.insert(position, Named { number, name: name.into(), value: T::default() });
            self.numbers_by_name.insert(name_position, (name.into(), number));
            self.owned_bytes += 2 * allocation_bytes(name.len());
        }
        self.edit(number, edit);
    }

    #[inline]
    pub(super) fn edit<R>(&mut self, number: u64, edit: impl FnOnce(&mut T) -> R) -> Option<R> {
        let position = self.by_number.search(|named| named.number.cmp(&number)).ok()?;
        let value = &mut self.by_number.at_mut(position)?.value;
        let before = value.bytes();
        let result = edit(value);
        self.owned_bytes = self.owned_bytes + value.bytes() - before;
        Some(result)
    }

    pub(super) fn remove(&mut self, number: u64) {
        let position = self.by_number.search(|named| named.number.cmp(&number));
        if let Some(Named { name, value, .. }) = position.ok().and_then(|position| self.by_number.remove(position)) {
            self.owned_bytes -= 2 * allocation_bytes(name.len()) + value.bytes();
            self.numbers_by_name.discard(&(name, number));
        }
    }
}

impl<T: Part> Part for Registry<T> {
    #[inline]
    fn bytes(&self) -> usize {
        self.by_number.bytes() + self.numbers_by_name.bytes() + self.owned_bytes
    }

    fn free(&mut self, allowance: &mut usize) -> bool {
        while let Some(number) = self.by_number.last().map(|named| named.number) {
            if self.edit(number, |value| value.free(allowance)) != Some(true) || *allowance == 0 {
                return false;
            }
            self.remove(number);
            *allowance -= 1;
        }
        true
    }

    fn validate(&self) {
        self.by_number.validate(|named| named.number);
        self.numbers_by_name.validate(|(name, _)| name.clone());
        assert_eq!(self.by_number.len(), self.numbers_by_name.len());
        assert!(self.iter().all(|named| self.find(&named.name).is_some_and(|found| found.number == named.number)));
        self.iter().for_each(|named| named.value.validate());
        let owned_bytes = self.iter().map(|named| 2 * allocation_bytes(named.name.len()) + named.value.bytes());
        assert_eq!(self.owned_bytes, owned_bytes.sum());
    }
}
