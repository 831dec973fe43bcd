use ringcache_base::{Error, Result};
use ringcache_store::DATABASES;

/// A cursor over a command's arguments.
pub(super) struct Args<'a>(std::slice::Iter<'a, &'a [u8]>);

/// An option's name, in upper case, for matching against byte strings.
pub(super) struct Keyword {
    bytes: [u8; 16],
    len: usize,
}

impl<'a> Args<'a> {
    pub(super) fn new(args: &'a [&'a [u8]]) -> Self {
        Self(args.iter())
    }

    /// The next argument, which must be there.
    pub(super) fn value(&mut self) -> Result<&'a [u8]> {
        self.0.next().copied().ok_or(Error::SYNTAX)
    }

    pub(super) fn integer(&mut self) -> Result<i64> {
        integer(self.value()?)
    }

    /// The arguments that have not been read.
    pub(super) fn rest(&self) -> &'a [&'a [u8]] {
        self.0.as_slice()
    }

    /// The next argument as an option's name, or `None` at the end.
    pub(super) fn keyword(&mut self) -> Option<Keyword> {
        self.0.next().map(|arg| Keyword::new(arg))
    }
}

impl Keyword {
    /// One too long to be any option's name matches none.
    pub(super) fn new(arg: &[u8]) -> Self {
        let mut keyword = Self { bytes: [0; 16], len: 0 };
        if let Some(bytes) = keyword.bytes.get_mut(..arg.len()) {
            bytes.copy_from_slice(arg);
            bytes.make_ascii_uppercase();
            keyword.len = arg.len();
        }
        keyword
    }

    pub(super) fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

/// Reads an integer as strictly as Redis does.
#[inline]
pub(super) fn integer(text: &[u8]) -> Result<i64> {
    ringcache_store::integer(text).ok_or(Error::NOT_AN_INTEGER)
}

/// Reads an integer of at least `min`. Anything else gets the one message.
pub(super) fn at_least(min: i64, text: &[u8], message: &'static str) -> Result<usize> {
    let number = ringcache_store::integer(text).filter(|&number| number >= min);
    number.map(|number| number as usize).ok_or(Error::fixed(message))
}

pub(super) fn database(text: &[u8]) -> Result<u8> {
    let number = i32::try_from(integer(text)?)
        .map_err(|_| Error::fixed("ERR value is out of range, value must between -2147483648 and 2147483647"))?;
    u8::try_from(number).ok().filter(|&db| db < DATABASES).ok_or(Error::NO_SUCH_DATABASE)
}

/// Whether the word is this option's name, in any case.
#[inline]
pub(super) fn is(word: &[u8], name: &str) -> bool {
    word.eq_ignore_ascii_case(name.as_bytes())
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
