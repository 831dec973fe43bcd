//! Reading a command's arguments, as strictly as Redis does.

use bytes::Bytes;
use ringcache_base::double::double;
use ringcache_base::{Error, Result};

use smallvec::SmallVec;

/// A cursor over a command's arguments.
pub(crate) struct Args<'a>(std::slice::Iter<'a, &'a [u8]>);

/// An option's name, in upper case, for matching against byte strings.
pub(crate) struct Keyword {
    bytes: [u8; 16],
    len: usize,
}

impl<'a> Args<'a> {
    pub(crate) fn new(args: &'a [&'a [u8]]) -> Self {
        Self(args.iter())
    }

    /// Returns the next argument, or a syntax error if there is none.
    pub(crate) fn value(&mut self) -> Result<&'a [u8]> {
        self.0.next().copied().ok_or(Error::SYNTAX)
    }

    pub(crate) fn integer(&mut self) -> Result<i64> {
        integer(self.value()?)
    }

    /// Returns the arguments that have not been read yet.
    pub(crate) fn rest(&self) -> &'a [&'a [u8]] {
        self.0.as_slice()
    }

    /// Returns the next argument as an option's name, or `None` at the end.
    pub(crate) fn keyword(&mut self) -> Option<Keyword> {
        self.0.next().map(|arg| Keyword::new(arg))
    }
}

impl Keyword {
    /// An argument that is too long to be any option's name becomes the empty keyword, which matches no option.
    pub(crate) fn new(arg: &[u8]) -> Self {
        let mut keyword = Self { bytes: [0; 16], len: 0 };
        if let Some(bytes) = keyword.bytes.get_mut(..arg.len()) {
            bytes.copy_from_slice(arg);
            bytes.make_ascii_uppercase();
            keyword.len = arg.len();
        }
        keyword
    }

    pub(crate) fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

/// Reads an integer as strictly as Redis does.
#[inline]
pub(crate) fn integer(text: &[u8]) -> Result<i64> {
    ringcache_store::integer(text).ok_or(Error::NOT_AN_INTEGER)
}

/// Reads an integer of at least `min`. A smaller number and a non-integer both fail with `message`.
pub(crate) fn at_least(min: i64, text: &[u8], message: &'static str) -> Result<usize> {
    let number = ringcache_store::integer(text).filter(|&number| number >= min);
    number.map(|number| number as usize).ok_or(Error::fixed(message))
}

pub(crate) fn database(text: &[u8]) -> Result<u8> {
    let number = i32::try_from(integer(text)?)
        .map_err(|_| Error::fixed("ERR value is out of range, value must between -2147483648 and 2147483647"))?;
    u8::try_from(number).map_err(|_| Error::NO_SUCH_DATABASE)
}

/// Whether the word is this option's name, in any case.
#[inline]
pub(crate) fn is(word: &[u8], name: &str) -> bool {
    word.eq_ignore_ascii_case(name.as_bytes())
}

/// A longer timeout is reduced to this, which is about thirty years.
const MAX_TIMEOUT_MS: f64 = 1e12;

/// Reads a timeout in seconds. Zero means for ever, and is `None`.
pub(crate) fn timeout_ms(text: &[u8]) -> Result<Option<u64>> {
    let seconds = double(text).ok_or(Error::fixed("ERR timeout is not a float or out of range"))?;
    match (seconds * 1000.0).ceil() {
        ms if ms >= i64::MAX as f64 => Err(Error::fixed("ERR timeout is out of range")),
        ..0.0 => Err(Error::fixed("ERR timeout is negative")),
        ms => Ok(Some(ms.min(MAX_TIMEOUT_MS) as u64).filter(|&ms| ms > 0)),
    }
}

/// Writes a number as an argument.
pub fn number(number: impl itoa::Integer) -> Bytes {
    Bytes::copy_from_slice(itoa::Buffer::new().format(number).as_bytes())
}

/// The words of a command. Up to eight fit without an allocation.
pub type Words<'a> = SmallVec<[&'a [u8]; 8]>;

#[inline]
pub fn borrow(args: &[Bytes]) -> Words<'_> {
    args.iter().map(|arg| &**arg).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn integers_are_read_only_in_their_canonical_form() {
        for number in [0, 7, -7, i64::MAX, i64::MIN] {
            assert_eq!(integer(number.to_string().as_bytes()), Ok(number));
        }
        for text in ["", "-", "-0", "+1", "01", " 1", "1 ", "1.0", "9223372036854775808"] {
            assert!(integer(text.as_bytes()).is_err(), "{text:?}");
        }
    }
}
