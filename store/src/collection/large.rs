//! Holds a collection that has outgrown its packed form, in up to three trees over the same elements.

use std::ops::{ControlFlow, Range};

use super::element::{Element, ElementId};
use super::tree::Tree;
use crate::{KeyHasher, Kind};

/// A name's position is this many bits of its hash: as many as a JavaScript client can hold in a scan cursor.
const POSITION_BITS: u32 = 53;

/// Searching a tree for one record costs about as much as passing over this many.
const RECORDS_PER_SEARCH: usize = 16;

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
    pub(crate) fn new<'a>(kind: Kind, hasher: KeyHasher, elements: impl Iterator<Item = Element<'a>>) -> Self {
        let mut large =
            Self { kind, hasher, by_name: Tree::default(), by_order: Tree::default(), by_deadline: Tree::default() };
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
            move_deadline(&mut self.by_deadline, self.kind, id, old_ms, new_ms);
        }
        old.is_some()
    }

    /// Removes the elements of a list or a sorted set that have these ranks, of which there must be some.
    pub(crate) fn remove_ranks(&mut self, ranks: Range<usize>) {
        if ranks.len() * RECORDS_PER_SEARCH < self.by_name.len() + self.by_deadline.len() {
            for (order, Element { name, deadline_ms, .. }) in self.by_order.iter_from(ranks.start).take(ranks.len()) {
                if self.kind.is_scored() {
                    self.by_name.set((self.position(name), name), None);
                }
                move_deadline(&mut self.by_deadline, self.kind, ElementId { name, order }, deadline_ms, None);
            }
        } else {
            let [first, last] = [ranks.start, ranks.end - 1].map(|rank| {
                self.by_order.at(rank).map(|(order, element)| (order, element.name)).expect("the rank exists")
            });
            let is_removed = |element: Element<'_>| (first..=last).contains(&(element.order, element.name));
            let mut by_deadline = std::mem::take(&mut self.by_deadline);
            by_deadline.remove_where(|(_, record)| self.get(expiring_id(self.kind, record)).is_none_or(is_removed));
            self.by_deadline = by_deadline;
            self.by_name.remove_where(|(_, element)| is_removed(element));
        }
        self.by_order.remove_ranks(ranks);
    }

    /// Removes the elements that have expired.
    pub(crate) fn remove_expired(&mut self, now_ms: u64) {
        for tree in [&mut self.by_name, &mut self.by_order] {
            tree.remove_where(|(_, element)| element.deadline_ms.is_some_and(|deadline_ms| deadline_ms <= now_ms));
        }
        self.by_deadline.remove_ranks(0..self.expired_len(now_ms));
    }

    /// Returns whether so many elements have expired that [one pass](Self::remove_expired) is the quickest way to
    /// remove them.
    pub(crate) fn has_many_expired(&self, now_ms: u64) -> bool {
        self.expired_len(now_ms) * RECORDS_PER_SEARCH >= self.ranked().len()
    }

    /// Returns the ids of the elements that have expired, earliest first.
    pub(crate) fn expired(&self, now_ms: u64) -> impl Iterator<Item = ElementId<'_>> {
        self.by_deadline.iter_from(0).take(self.expired_len(now_ms)).map(|(_, record)| expiring_id(self.kind, record))
    }

    fn expired_len(&self, now_ms: u64) -> usize {
        now_ms.checked_add(1).map_or(self.by_deadline.len(), |next_ms| self.by_deadline.rank((next_ms, &[])))
    }

    #[inline]
    pub(super) fn has_deadlines(&self) -> bool {
        self.by_deadline.len() > 0
    }

    /// Returns the deadline and the id of the element that has this rank in the order of expiry.
    pub(super) fn expiring(&self, rank: usize) -> Option<(u64, ElementId<'_>)> {
        self.by_deadline.at(rank).map(|(deadline_ms, record)| (deadline_ms, expiring_id(self.kind, record)))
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

/// Returns the id of the element that a record of the tree of deadlines stands for.
fn expiring_id(kind: Kind, record: Element<'_>) -> ElementId<'_> {
    match record.name.first_chunk().filter(|_| kind.is_sequence()) {
        Some(&label) => ElementId { name: &[], order: u64::from_be_bytes(label) },
        None => ElementId::named(record.name),
    }
}

/// Takes an element's old deadline out of the tree of deadlines, and puts its new one in.
fn move_deadline(by_deadline: &mut Tree, kind: Kind, id: ElementId<'_>, old_ms: Option<u64>, new_ms: Option<u64>) {
    let label = id.order.to_be_bytes();
    let name = if kind.is_sequence() { &label } else { id.name };
    if let Some(old_ms) = old_ms {
        by_deadline.set((old_ms, name), None);
    }
    if let Some(new_ms) = new_ms {
        by_deadline.set((new_ms, name), Some(&Element::named(name)));
    }
}
