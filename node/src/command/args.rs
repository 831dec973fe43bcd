use super::{Error, Result};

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

/// Reads an integer as strictly as Redis does: no plus sign, no leading zeros, no spaces.
pub(super) fn integer(text: &[u8]) -> Result<i64> {
    let canonical = matches!(text, b"0" | [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..]) && text.len() <= 20;
    canonical.then(|| str::from_utf8(text).ok()?.parse().ok()).flatten().ok_or(Error::NOT_AN_INTEGER)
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
