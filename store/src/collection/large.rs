//! Holds a collection that has outgrown its packed form, in up to three trees over the same elements.

use std::ops::ControlFlow;

use super::element::{Element, ElementId};
use super::tree::Tree;
use crate::{KeyHasher, Kind};

/// A name's position is this many bits of its hash: as many as a JavaScript client can hold in a scan cursor.
const POSITION_BITS: u32 = 53;

pub(crate) struct Large {
    kind: Kind,
    hasher: KeyHasher,
    /// The elements by the position of their name. A list leaves this tree empty.
    by_name: Tree,
    /// The elements by their order, which is not stored again in the element. Only lists and sorted sets fill this
    /// tree.
    by_order: Tree,
    /// The ids of the elements that expire, by deadline. A list item's order stands in for its name.
    by_deadline: Tree,
}

impl Large {
    pub(crate) fn new<'a>(kind: Kind, hasher: KeyHasher, elements: impl Iterator<Item = Element<'a>>) -> Box<Self> {
        let mut large = Box::new(Self {
            kind,
            hasher,
            by_name: Tree::default(),
            by_order: Tree::default(),
            by_deadline: Tree::default(),
        });
        for element in elements {
            large.set(element.id(), Some(&element));
        }
        large
    }

    /// Returns the memory that the collection has allocated, including this struct.
    #[inline]
    pub(crate) fn bytes(&self) -> usize {
        size_of::<Self>() + self.by_name.bytes() + self.by_order.bytes() + self.by_deadline.bytes()
    }

    /// Returns the tree whose order gives the elements their ranks.
    #[inline]
    pub(super) fn ranked(&self) -> &Tree {
        if self.kind.is_ordered() { &self.by_order } else { &self.by_name }
    }

    #[inline]
    pub(super) fn get(&self, id: ElementId<'_>) -> Option<Element<'_>> {
        if self.kind.is_sequence() {
            self.by_order.get((id.order, &[])).map(|item| Element { order: id.order, ..item })
        } else {
            self.by_name.get((self.position(id.name), id.name))
        }
    }

    /// Starts loading the element whose name has this hash.
    #[inline]
    pub(crate) fn prefetch(&self, name_hash: u64) {
        self.by_name.prefetch(name_hash >> (64 - POSITION_BITS));
    }

    /// Stores `new` as the element `id`, or removes that element if `new` is `None`. Returns whether it existed before.
    pub(crate) fn set(&mut self, id: ElementId<'_>, new: Option<&Element<'_>>) -> bool {
        let unordered = new.map(|new| Element { order: 0, ..*new });
        let old = if self.kind.is_sequence() {
            self.by_order.set((id.order, &[]), unordered.as_ref())
        } else {
            self.by_name.set((self.position(id.name), id.name), new)
        };
        if self.kind.is_scored() {
            if let Some(old) = old.filter(|old| new.is_none_or(|new| new.order != old.order)) {
                self.by_order.set((old.order, id.name), None);
            }
            if let Some(new) = new {
                self.by_order.set((new.order, id.name), unordered.as_ref());
            }
        }
        let (old_ms, new_ms) = (old.and_then(|old| old.deadline_ms), new.and_then(|new| new.deadline_ms));
        if old_ms != new_ms {
            let label = id.order.to_be_bytes();
            let name = if self.kind.is_sequence() { &label } else { id.name };
            if let Some(old_ms) = old_ms {
                self.by_deadline.set((old_ms, name), None);
            }
            if let Some(new_ms) = new_ms {
                self.by_deadline.set((new_ms, name), Some(&Element::named(name)));
            }
        }
        old.is_some()
    }

    #[inline]
    pub(super) fn has_deadlines(&self) -> bool {
        self.by_deadline.len() > 0
    }

    /// Returns the deadline and the id of the element that has this rank in the order of expiry.
    pub(super) fn expiring(&self, rank: usize) -> Option<(u64, ElementId<'_>)> {
        let (deadline_ms, Element { name, .. }) = self.by_deadline.at(rank)?;
        let id = if self.kind.is_sequence() {
            ElementId { name: &[], order: u64::from_be_bytes(name.try_into().ok()?) }
        } else {
            ElementId::named(name)
        };
        Some((deadline_ms, id))
    }

    /// Visits elements from a cursor, as [`Collection::scan`](super::Collection::scan) describes.
    pub(super) fn scan<'a>(&'a self, from: u64, mut visit: impl FnMut(Element<'a>) -> ControlFlow<()>) -> Option<u64> {
        let tree = if self.kind.is_sequence() { &self.by_order } else { &self.by_name };
        let mut stopped_at: Option<u64> = None;
        for (number, element) in tree.iter_from(tree.rank((from, &[]))) {
            // A cursor cannot tell apart elements that share a position, so they are all visited in one call.
            if stopped_at.is_some_and(|last| last != number) {
                return Some(number);
            }
            let order = if self.kind.is_sequence() { number } else { element.order };
            if visit(Element { order, ..element }).is_break() {
                stopped_at = Some(number);
            }
        }
        None
    }

    /// [Repacks](Tree::repack) some leaves from a record on, where records are numbered through all three trees.
    /// Returns the record to resume from, or `None` past the last.
    pub(crate) fn repack(&mut self, record: usize, vacated: &mut Vec<Vec<u8>>) -> Option<usize> {
        let mut start: usize = 0;
        for tree in [&mut self.by_name, &mut self.by_order, &mut self.by_deadline] {
            if record < start + tree.len() {
                return Some(start + tree.repack(record - start, vacated));
            }
            start += tree.len();
        }
        None
    }

    /// Frees a bounded part of a collection that is no longer wanted. Returns whether it has nothing left to free.
    pub(crate) fn free_step(&mut self) -> bool {
        [&mut self.by_name, &mut self.by_order, &mut self.by_deadline].into_iter().for_each(Tree::free_step);
        self.bytes() == size_of::<Self>()
    }

    #[inline]
    fn position(&self, name: &[u8]) -> u64 {
        self.hasher.hash(name) >> (64 - POSITION_BITS)
    }
}
