//! Encodes the fields of an entry, in the same way in memory and in a change.
//!
//! The names are kept apart from the values, so that entries can share them.
//!
//! ```text
//! names, values = word*
//! word          = head:varint bytes       head is the length << 1
//!               | head:varint             head is a zigzag-encoded integer << 1 | 1, and stands for its decimal digits
//! ```

use super::varint;
use crate::{Malformed, integer};

/// The fields of an entry. There is at least one, and there are as many names as values.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fields<'a> {
    pub(super) names: &'a [u8],
    pub(super) values: &'a [u8],
}

/// A field's name or value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Word<'a> {
    Bytes(&'a [u8]),
    /// The word is this number in decimal.
    Integer(i64),
}

/// Holds the encoding of fields that were given as plain bytes. It can be used again, to save allocations.
#[derive(Default)]
pub struct FieldsBuffer(pub(crate) Vec<u8>);

impl FieldsBuffer {
    /// Encodes pairs of a name and a value. Returns `None` if there are none.
    #[inline]
    pub fn encode(&mut self, pairs: &[[impl AsRef<[u8]>; 2]]) -> Option<Fields<'_>> {
        self.0.clear();
        pairs.iter().for_each(|[name, _]| write_word(name.as_ref(), &mut self.0));
        let names_len = self.0.len();
        pairs.iter().for_each(|[_, value]| write_word(value.as_ref(), &mut self.0));
        let (names, values) = self.0.split_at(names_len);
        (!pairs.is_empty()).then_some(Fields { names, values })
    }
}

impl<'a> Fields<'a> {
    /// Accepts names and values from outside the shard, if they are well formed.
    pub(super) fn checked(names: &'a [u8], values: &'a [u8]) -> Result<Self, Malformed> {
        let (mut other_names, mut other_values) = (names, values);
        while read_word(&mut other_names).and(read_word(&mut other_values)).is_some() {
            if other_names.is_empty() && other_values.is_empty() {
                return Ok(Self { names, values });
            }
        }
        Err(Malformed("an entry's names and values do not pair up"))
    }

    /// Returns the number of fields.
    #[inline]
    pub fn count(self) -> usize {
        words(self.names).count()
    }

    /// Returns each field's name and value.
    #[inline]
    pub fn iter(self) -> impl Iterator<Item = [Word<'a>; 2]> {
        words(self.names).zip(words(self.values)).map(Into::into)
    }
}

#[inline]
fn words(mut bytes: &[u8]) -> impl Iterator<Item = Word<'_>> {
    std::iter::from_fn(move || read_word(&mut bytes))
}

#[inline]
fn write_word(word: &[u8], out: &mut Vec<u8>) {
    let zigzag = integer(word).map(|number| (number << 1 ^ number >> 63).cast_unsigned());
    match zigzag.and_then(|zigzag| zigzag.checked_mul(2)) {
        Some(head) => varint::write(head | 1, out),
        None => {
            varint::write((word.len() as u64) << 1, out);
            out.extend_from_slice(word);
        }
    }
}

#[inline]
fn read_word<'a>(bytes: &mut &'a [u8]) -> Option<Word<'a>> {
    let head = varint::read(bytes)?;
    if head & 1 == 0 {
        return varint::take(bytes, head >> 1).map(Word::Bytes);
    }
    Some(Word::Integer((head >> 2).cast_signed() ^ -(head >> 1 & 1).cast_signed()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_word_reads_as_it_was_written() {
        let numbers = [0, 1, -1, 63, 64, (1 << 62) - 1, 1 << 62, -(1 << 62), -(1 << 62) - 1, i64::MAX, i64::MIN];
        let others = ["", "-0", "01", "+1", "1 ", "text"].map(String::from);
        for word in numbers.map(|number| number.to_string()).into_iter().chain(others) {
            let mut buffer = FieldsBuffer::default();
            let fields = buffer.encode(&[[&word, &word]]).unwrap();
            assert_eq!(Fields::checked(fields.names, fields.values), Ok(fields));
            let read = fields.iter().flatten().map(|word| match word {
                Word::Bytes(bytes) => String::from_utf8(bytes.to_vec()).unwrap(),
                Word::Integer(number) => number.to_string(),
            });
            assert_eq!(read.collect::<Vec<_>>(), [word.clone(), word]);
        }
    }

    #[test]
    fn fields_that_are_cut_short_or_unpaired_are_refused() {
        let cases: [(&[u8], &[u8]); 5] =
            [(b"", b""), (b"\x02a", b""), (b"\x02a", b"\x04a"), (b"\x02a", b"\x01\x01"), (&[0xFF; 11], b"\x01")];
        assert!(cases.into_iter().all(|(names, values)| Fields::checked(names, values).is_err()));
    }
}
