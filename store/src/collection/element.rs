//! Defines an element of a collection, and its encoding in packed collections and in the leaves of trees.
//!
//! ```text
//! element = head:varint [value_len:varint] name value [order] [deadline:u64]
//! head    = name_len << 3 | has_deadline << 2 | has_order << 1 | has_value
//! order   = shape:u8 digits                 its distance from 2^63, without the zero bytes at either end
//! shape   = is_below << 7 | zero bytes at the low end << 4 | bytes of digits
//! ```

use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::Kind;

const HAS_VALUE: usize = 1;
const HAS_ORDER: usize = 1 << 1;
const HAS_DEADLINE: usize = 1 << 2;
const FLAG_BITS: u32 = 3;

/// The order of a score of zero, and of a list's first item.
pub(crate) const MIDDLE_ORDER: u64 = 1 << 63;

/// One part of a collection. Each kind leaves the fields that it has no use for empty.
///
/// | Kind       | `name` | `value` | `order`                                     |
/// |------------|--------|---------|---------------------------------------------|
/// | Hash       | field  | value   |                                             |
/// | Set        | member |         |                                             |
/// | Sorted set | member |         | the [score](Self::score)                    |
/// | List       |        | item    | a label, which rises from head to tail      |
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Element<'a> {
    pub name: &'a [u8],
    pub value: &'a [u8],
    pub order: u64,
    /// The first millisecond at which the element does not exist.
    pub deadline_ms: Option<u64>,
}

/// Identifies an element in its collection. A list's item is identified by its order, and any other element by its
/// name.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ElementId<'a> {
    pub name: &'a [u8],
    pub order: u64,
}

impl<'a> ElementId<'a> {
    pub fn named(name: &'a [u8]) -> Self {
        Self { name, order: 0 }
    }

    /// Returns a hash that identifies this element of the key whose hash is `key_hash`.
    pub(crate) fn hash(self, kind: Kind, key_hash: u64) -> u64 {
        let label = self.order.to_le_bytes();
        xxh3_64_with_seed(if kind.is_sequence() { &label } else { self.name }, key_hash)
    }
}

impl<'a> Element<'a> {
    pub fn named(name: &'a [u8]) -> Self {
        Self { name, ..Self::default() }
    }

    pub fn id(&self) -> ElementId<'a> {
        ElementId { name: self.name, order: self.order }
    }

    /// Returns the order of a score, which must not be NaN. Orders compare as their scores do.
    pub fn order_of(score: f64) -> u64 {
        let size = score.abs().to_bits();
        if score < 0.0 { MIDDLE_ORDER - size } else { MIDDLE_ORDER + size }
    }

    /// Returns the score that a sorted set's element has as its order.
    pub fn score(&self) -> f64 {
        let size = f64::from_bits(self.order.abs_diff(MIDDLE_ORDER));
        if self.order < MIDDLE_ORDER { -size } else { size }
    }

    /// Returns a copy with only the order and the deadline, which borrows nothing.
    #[inline]
    pub(super) fn without_bytes(&self) -> Element<'static> {
        Element { order: self.order, deadline_ms: self.deadline_ms, ..Element::default() }
    }

    #[inline]
    pub(super) fn encoded_len(&self) -> usize {
        let mut len = 0;
        self.encode(|piece| len += piece.len());
        len
    }

    /// Writes the encoding over the start of `space`.
    #[inline]
    pub(super) fn encode_into(&self, space: &mut [u8]) {
        let mut at = 0;
        self.encode(|piece| {
            space[at..at + piece.len()].copy_from_slice(piece);
            at += piece.len();
        });
    }

    /// Gives the encoding to `write`, in pieces.
    #[inline(always)]
    pub(super) fn encode(&self, mut write: impl FnMut(&[u8])) {
        let flags = (HAS_VALUE * usize::from(!self.value.is_empty()))
            | (HAS_ORDER * usize::from(self.order != 0))
            | (HAS_DEADLINE * usize::from(self.deadline_ms.is_some()));
        write_varint(self.name.len() << FLAG_BITS | flags, &mut write);
        if !self.value.is_empty() {
            write_varint(self.value.len(), &mut write);
        }
        for bytes in [self.name, self.value] {
            if !bytes.is_empty() {
                write(bytes);
            }
        }
        if self.order != 0 {
            let distance = self.order.abs_diff(MIDDLE_ORDER);
            let zeros = distance.trailing_zeros() / 8 % 8;
            let digits = distance >> (8 * zeros);
            let len = 8 - digits.leading_zeros() / 8;
            write(&[u8::from(self.order < MIDDLE_ORDER) << 7 | (zeros << 4 | len) as u8]);
            write(&digits.to_le_bytes()[..len as usize]);
        }
        if let Some(deadline_ms) = self.deadline_ms {
            write(&deadline_ms.to_le_bytes());
        }
    }

    /// Reads an element off the front of bytes that [`encode`](Self::encode) wrote. They are not checked, since they
    /// never come from outside the shard.
    #[inline(always)]
    pub(super) fn decode(bytes: &mut &'a [u8]) -> Self {
        let head = read_varint(bytes);
        let value_len = if head & HAS_VALUE == 0 { 0 } else { read_varint(bytes) };
        let (name, value) = (take(bytes, head >> FLAG_BITS), take(bytes, value_len));
        let mut order = 0;
        if head & HAS_ORDER != 0 {
            let shape = take(bytes, 1)[0];
            let digits = take(bytes, usize::from(shape & 0xF)).iter().rfold(0, |high, &low| high << 8 | u64::from(low));
            let distance = digits << (8 * (shape >> 4 & 7));
            order = if shape >> 7 == 1 { MIDDLE_ORDER - distance } else { MIDDLE_ORDER + distance };
        }
        Self { name, value, order, deadline_ms: (head & HAS_DEADLINE != 0).then(|| take_u64(bytes)) }
    }
}

#[inline(always)]
fn take<'a>(bytes: &mut &'a [u8], len: usize) -> &'a [u8] {
    let taken;
    (taken, *bytes) = bytes.split_at(len);
    taken
}

#[inline(always)]
pub(super) fn take_u64(bytes: &mut &[u8]) -> u64 {
    u64::from_le_bytes(take(bytes, 8).try_into().expect("it has eight bytes"))
}

#[inline(always)]
fn write_varint(mut number: usize, write: &mut impl FnMut(&[u8])) {
    while number >= 0x80 {
        write(&[number as u8 | 0x80]);
        number >>= 7;
    }
    write(&[number as u8]);
}

#[inline(always)]
fn read_varint(bytes: &mut &[u8]) -> usize {
    let (mut number, mut shift) = (0, 0);
    loop {
        let byte = take(bytes, 1)[0];
        number |= usize::from(byte & 0x7F) << shift;
        if byte < 0x80 {
            return number;
        }
        shift += 7;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn scores_keep_their_order_and_survive_encoding() {
        let scores = [f64::NEG_INFINITY, -1e300, -2.5, -5e-324, 0.0, 5e-324, 0.1, 1.0, 5.0, f64::MAX, f64::INFINITY];
        assert!(scores.map(Element::order_of).is_sorted_by(|a, b| a < b));
        assert_eq!(Element::order_of(-0.0), Element::order_of(0.0));
        for (score, order) in scores.into_iter().map(|score| (score, Element::order_of(score))) {
            assert_eq!(Element { order, ..Element::default() }.score(), score);
        }
        for order in scores.map(Element::order_of).into_iter().chain([0, 1, MIDDLE_ORDER + (1 << 16), u64::MAX]) {
            let (element, mut bytes) =
                (Element { name: &[7; 200], value: b"v", order, deadline_ms: Some(9) }, Vec::new());
            element.encode(|piece| bytes.extend_from_slice(piece));
            assert_eq!(Element::decode(&mut &bytes[..]), element);
        }
    }
}
