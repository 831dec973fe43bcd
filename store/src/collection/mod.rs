//! Stores hashes, lists, sets and sorted sets, all in one way: as [elements](Element) that each have an identity.
//!
//! So every edit is "put this element" or "remove that one". Both can be repeated harmlessly, which lets a large
//! collection be copied a piece at a time while it changes, and any element can have a deadline.

mod element;
mod large;
mod leaf;
mod packed;
mod tree;

use std::ops::{ControlFlow, Range};

pub(crate) use self::element::MIDDLE_ORDER;
pub use self::element::{Element, ElementId};
pub(crate) use self::large::Large;
use self::leaf::Leaf;
pub(crate) use self::packed::Packed;
pub use self::packed::integer;
use crate::Kind;

/// A read-only view of a collection. Its elements have *ranks*, from zero: by order in a list or a sorted set, and
/// otherwise in whatever order they are kept.
#[derive(Clone, Copy)]
pub struct Collection<'a> {
    pub(crate) kind: Kind,
    pub(crate) form: Form<'a>,
}

#[derive(Clone, Copy)]
pub(crate) enum Form<'a> {
    Packed(Packed<'a>),
    Large(&'a Large),
}

impl<'a> Collection<'a> {
    #[inline]
    pub fn empty(kind: Kind) -> Self {
        Self { kind, form: Form::Packed(Packed::default()) }
    }

    pub fn kind(self) -> Kind {
        self.kind
    }

    #[inline]
    pub fn len(self) -> usize {
        match self.form {
            Form::Packed(packed) => packed.len,
            Form::Large(large) => large.ranked().len(),
        }
    }

    pub fn is_empty(self) -> bool {
        self.len() == 0
    }

    /// Returns the name of the nearest of Redis's encodings.
    pub fn encoding(self) -> &'static str {
        match self.form {
            Form::Packed(packed) if self.kind.sorts_integers() && !packed.is_mixed => "intset",
            Form::Packed(_) => "listpack",
            Form::Large(_) => self.kind.large_encoding(),
        }
    }

    #[inline]
    pub fn get(self, id: ElementId<'_>) -> Option<Element<'a>> {
        match self.form {
            Form::Packed(packed) => packed.iter().find(|element| id.identifies(element, self.kind)),
            Form::Large(large) => large.get(id),
        }
    }

    /// Returns the element that has this name.
    #[inline]
    pub fn find(self, name: &[u8]) -> Option<Element<'a>> {
        self.get(ElementId::named(name))
    }

    #[inline]
    pub fn at(self, rank: usize) -> Option<Element<'a>> {
        match self.form {
            Form::Packed(packed) => (rank < packed.len).then(|| packed.iter().nth(rank))?,
            Form::Large(large) => large.ranked().at(rank).map(|record| self.restore(record)),
        }
    }

    /// Returns how many elements of a list or a sorted set come before this order and name.
    pub fn rank(self, order: u64, name: &[u8]) -> usize {
        match self.form {
            Form::Packed(packed) => packed.iter().take_while(|other| (other.order, other.name) < (order, name)).count(),
            Form::Large(large) => large.ranked().rank((order, name)),
        }
    }

    pub fn iter(self) -> Elements<'a> {
        self.range(0..usize::MAX, false)
    }

    /// Returns the elements that have these ranks, from the lowest, or in reverse from the highest.
    #[inline]
    pub fn range(self, ranks: Range<usize>, reverse: bool) -> Elements<'a> {
        let ranks = ranks.start..ranks.end.min(self.len());
        Elements { collection: self, ranks, reverse, place: Place::Unknown }
    }

    /// Visits elements from a cursor (zero at first) until `visit` breaks. Returns the cursor to resume from, or `None`
    /// at the end. A small collection is visited whole.
    ///
    /// Whatever changes between calls, an element that exists throughout is visited. A cursor means the same on every
    /// copy, and fits 53 bits unless it is a list's.
    pub fn scan(self, from: u64, mut visit: impl FnMut(Element<'a>) -> ControlFlow<()>) -> Option<u64> {
        match self.form {
            Form::Packed(packed) => packed.iter().for_each(|element| _ = visit(element)),
            Form::Large(large) => return large.scan(from, visit),
        }
        None
    }

    /// Returns the earliest deadline of any element.
    #[inline]
    pub(crate) fn earliest_ms(self) -> Option<u64> {
        match self.form {
            Form::Packed(packed) => packed.earliest_ms,
            Form::Large(large) if large.has_deadlines() => large.expiring(0).map(|(deadline_ms, _)| deadline_ms),
            Form::Large(_) => None,
        }
    }

    /// Returns the id of one element that has expired, if any has.
    pub(crate) fn expired(self, now_ms: u64) -> Option<ElementId<'a>> {
        let earliest_ms = self.earliest_ms().filter(|&ms| ms <= now_ms);
        match self.form {
            _ if earliest_ms.is_none() => None,
            Form::Packed(packed) => {
                packed.iter().find(|element| element.deadline_ms == earliest_ms).map(|element| element.id())
            }
            Form::Large(large) => large.expiring(0).map(|(_, id)| id),
        }
    }

    /// Whether every element has expired.
    pub(crate) fn has_expired_whole(self, now_ms: u64) -> bool {
        match self.form {
            Form::Packed(packed) => packed.iter().all(|element| element.deadline_ms.is_some_and(|ms| ms <= now_ms)),
            Form::Large(large) => large.expiring(self.len() - 1).is_some_and(|(ms, _)| ms <= now_ms),
        }
    }

    /// Turns a record of the tree of ranks into its element, by putting back the order that the tree keeps apart.
    #[inline]
    fn restore(self, (order, element): (u64, Element<'a>)) -> Element<'a> {
        if self.kind.is_ordered() { Element { order, ..element } } else { element }
    }
}

/// An iterator over a range of a collection's ranks.
#[derive(Clone)]
pub struct Elements<'a> {
    collection: Collection<'a>,
    ranks: Range<usize>,
    reverse: bool,
    place: Place<'a>,
}

/// Where the next element is.
#[derive(Clone)]
enum Place<'a> {
    Unknown,
    /// The next element is at the start of these packed bytes.
    Ahead(&'a [u8]),
    /// The next element is the last of these. They were decoded in advance, since packed bytes cannot be read
    /// backwards.
    Behind(Vec<Element<'a>>),
    /// The next element is at this index, unless that is outside the leaf.
    InLeaf(&'a Leaf, usize),
}

impl<'a> Iterator for Elements<'a> {
    type Item = Element<'a>;

    #[inline]
    fn next(&mut self) -> Option<Element<'a>> {
        let rank = if self.reverse { self.ranks.next_back() } else { self.ranks.next() }?;
        loop {
            self.place = match (&mut self.place, self.collection.form) {
                (Place::Ahead(rest), _) => return Some(Element::decode(rest)),
                (Place::Behind(rest), _) => return rest.pop(),
                (Place::InLeaf(leaf, index), _) if *index < leaf.len() => {
                    let next = if self.reverse { index.wrapping_sub(1) } else { *index + 1 };
                    return Some(self.collection.restore(leaf.get(std::mem::replace(index, next))));
                }
                (_, Form::Large(large)) => {
                    let (leaf, index) = large.ranked().locate(rank);
                    Place::InLeaf(leaf, index)
                }
                (_, Form::Packed(packed)) if self.reverse => {
                    Place::Behind(packed.iter().take(rank + 1).skip(self.ranks.start).collect())
                }
                (_, Form::Packed(Packed { mut body, .. })) => {
                    for _ in 0..rank {
                        Element::decode(&mut body);
                    }
                    Place::Ahead(body)
                }
            };
        }
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.ranks.size_hint()
    }
}

impl ExactSizeIterator for Elements<'_> {}
