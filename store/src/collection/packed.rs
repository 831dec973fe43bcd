//! Holds a small collection in *packed* form: its elements one after another, in the value of its entry.
//!
//! ```text
//! packed = head:u16 [earliest_deadline:u64] element*
//! head   = has_deadlines << 15 | is_mixed << 14 | count
//! ```
//!
//! Applications come to rely on the order in which Redis returns small collections, so this keeps the same, up to the
//! same sizes: a hash or a set is in order of insertion, except that a set that has only held integers is sorted.

use super::element::{Element, ElementId, take_u64};
use crate::Kind;

const HAS_DEADLINES: u16 = 1 << 15;
const IS_MIXED: u16 = 1 << 14;

/// Past this many bytes, a collection stays packed only while each element that is put into it is short.
const MAX_BYTES_WITH_LONG_ELEMENTS: usize = 3 << 10;
const SHORT_BYTES: usize = 64;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Packed<'a> {
    pub(super) len: usize,
    pub(super) earliest_ms: Option<u64>,
    /// Whether the collection has ever held an element that is not an integer of a set.
    pub(super) is_mixed: bool,
    pub(super) body: &'a [u8],
}

impl<'a> Packed<'a> {
    #[inline]
    pub(crate) fn read(value: &'a [u8]) -> Self {
        let (head, mut body) = value.split_first_chunk().expect("it has a head");
        let head = u16::from_le_bytes(*head);
        let earliest_ms = (head & HAS_DEADLINES != 0).then(|| take_u64(&mut body));
        Self { len: usize::from(head & (IS_MIXED - 1)), earliest_ms, is_mixed: head & IS_MIXED != 0, body }
    }

    #[inline]
    pub(crate) fn iter(self) -> impl Iterator<Item = Element<'a>> {
        let mut rest = self.body;
        std::iter::from_fn(move || (!rest.is_empty()).then(|| Element::decode(&mut rest)))
    }

    /// Whether the collection should stay packed, now that it has `newest`.
    pub(crate) fn is_small(self, kind: Kind, newest: &Element<'_>) -> bool {
        let is_short = newest.name.len().max(newest.value.len()) <= SHORT_BYTES;
        self.len <= kind.max_packed_len(!self.is_mixed) && (is_short || self.body.len() <= MAX_BYTES_WITH_LONG_ELEMENTS)
    }

    /// Writes to `out` a copy of the collection in which the element `id` is `new`, or is removed if `new` is `None`.
    /// Returns whether the collection had that element.
    pub(crate) fn edit(self, kind: Kind, id: ElementId<'_>, new: Option<&Element<'_>>, out: &mut Vec<u8>) -> bool {
        let new_integer = new.filter(|_| kind.sorts_integers() && !self.is_mixed).and_then(|new| integer(new.name));
        let goes_before = |other: &Element<'_>| match new {
            Some(new) if kind.is_ordered() => (new.order, new.name) <= (other.order, other.name),
            _ => new_integer.is_some() && new_integer <= integer(other.name),
        };
        let mut rest = self.body;
        // These become the bytes of the old element, and the offset at which the new one belongs.
        let (mut old, mut place) = (None, None);
        let mut earliest_ms = new.and_then(|new| new.deadline_ms);
        while !rest.is_empty() {
            let start = self.body.len() - rest.len();
            let element = Element::decode(&mut rest);
            if old.is_none() && id.identifies(&element, kind) {
                old = Some(start..self.body.len() - rest.len());
                place = place.or((!kind.is_scored() || new.is_none()).then_some(start));
            } else if let Some(deadline_ms) = element.deadline_ms {
                earliest_ms = Some(deadline_ms.min(earliest_ms.unwrap_or(u64::MAX)));
            }
            if place.is_none() && goes_before(&element) {
                place = Some(start);
            }
            // A list is sorted by its ids, so the old element cannot come after the new one's place.
            if place.is_some() && (old.is_some() || kind.is_sequence()) && self.earliest_ms.is_none() {
                break;
            }
        }

        let is_mixed = self.is_mixed || new.is_some() && new_integer.is_none();
        let len = self.len + usize::from(new.is_some()) - usize::from(old.is_some());
        let head = len as u16 | (IS_MIXED * u16::from(is_mixed)) | (HAS_DEADLINES * u16::from(earliest_ms.is_some()));
        out.clear();
        out.extend(head.to_le_bytes());
        out.extend(earliest_ms.into_iter().flat_map(u64::to_le_bytes));
        let place = place.unwrap_or(self.body.len());
        let had = old.is_some();
        let old = old.unwrap_or(place..place);
        out.extend_from_slice(&self.body[..place.min(old.start)]);
        out.extend_from_slice(self.body.get(old.end..place).unwrap_or_default());
        if let Some(new) = new {
            new.encode(|piece| out.extend_from_slice(piece));
        }
        out.extend_from_slice(self.body.get(place..old.start).unwrap_or_default());
        out.extend_from_slice(&self.body[place.max(old.end)..]);
        had
    }
}

impl ElementId<'_> {
    #[inline]
    pub(super) fn identifies(&self, element: &Element<'_>, kind: Kind) -> bool {
        // Names tend to differ at the end, and looking there first spares most calls of `memcmp`.
        let is_named = || self.name.last() == element.name.last() && self.name == element.name;
        if kind.is_sequence() { self.order == element.order } else { is_named() }
    }
}

/// Reads an integer only in the form in which it would be printed: no plus sign, no leading zeros, no spaces.
#[inline]
pub fn integer(text: &[u8]) -> Option<i64> {
    let is_canonical = matches!(text, b"0" | [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..]) && text.len() <= 20;
    is_canonical.then(|| str::from_utf8(text).ok()?.parse().ok()).flatten()
}
