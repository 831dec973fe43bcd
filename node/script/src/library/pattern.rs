//! Matches Lua 5.1's patterns. Lua's own matcher is not used, because it can neither be interrupted nor kept from
//! overflowing the stack.

use std::ops::Range;

use mlua::{Error, Result, Value};
use smallvec::SmallVec;

use crate::frame::Frame;

const MAX_CAPTURES: usize = 32;
/// At most this many captures and repeated items may be waiting to backtrack.
const MAX_DEPTH: usize = 200;

#[derive(Clone, Copy)]
enum Capture {
    Position(usize),
    Open(usize),
    Closed(usize, usize),
}

pub(super) struct Matcher<'a> {
    frame: &'a Frame<'a>,
    text: &'a [u8],
    pattern: &'a [u8],
    is_anchored: bool,
    captures: SmallVec<[Capture; 4]>,
}

impl<'a> Matcher<'a> {
    /// If `may_anchor` is false, a leading `^` is an ordinary character.
    pub(super) fn new(frame: &'a Frame<'a>, text: &'a [u8], pattern: &'a [u8], may_anchor: bool) -> Self {
        let pattern = until_zero(pattern);
        let is_anchored = may_anchor && pattern.starts_with(b"^");
        Self { frame, text, pattern: &pattern[is_anchored.into()..], is_anchored, captures: SmallVec::new() }
    }

    pub(super) fn is_anchored(&self) -> bool {
        self.is_anchored
    }

    /// Returns the first match that starts at `from` or later.
    pub(super) fn find(&mut self, from: usize) -> Result<Option<Range<usize>>> {
        for start in (from..=self.text.len()).take(if self.is_anchored { 1 } else { usize::MAX }) {
            self.captures.clear();
            if let Some(end) = self.rest(start, self.pattern, 0)? {
                return Ok(Some(start..end));
            }
        }
        Ok(None)
    }

    pub(super) fn capture_count(&self) -> usize {
        self.captures.len()
    }

    /// Returns a capture's value. In a pattern without captures, the whole match counts as the first capture.
    pub(super) fn capture(&self, index: usize, whole: &Range<usize>) -> Result<Value> {
        match self.captures.get(index) {
            Some(&Capture::Closed(start, end)) => self.frame.string(&self.text[start..end]),
            Some(&Capture::Position(at)) => Ok(Value::Number((at + 1) as f64)),
            Some(Capture::Open(_)) => Err(Error::runtime("unfinished capture")),
            None if index == 0 => self.frame.string(&self.text[whole.clone()]),
            None => Err(Error::runtime("invalid capture index")),
        }
    }

    /// Matches `pattern` at the offset `at`, and returns where the match ends.
    fn rest(&mut self, mut at: usize, mut pattern: &'a [u8], depth: usize) -> Result<Option<usize>> {
        if depth > MAX_DEPTH {
            return Err(Error::runtime("pattern too complex"));
        }
        loop {
            self.frame.spend(1)?;
            let (end, tail) = match pattern {
                [] => return Ok(Some(at)),
                [b'$'] => return Ok((at == self.text.len()).then_some(at)),
                [b'(', b')', tail @ ..] => return self.open(Capture::Position(at), at, tail, depth),
                [b'(', tail @ ..] => return self.open(Capture::Open(at), at, tail, depth),
                [b')', tail @ ..] => return self.close(at, tail, depth),
                [b'%', b'b', open, close, tail @ ..] => (self.balanced(at, *open, *close)?, tail),
                [b'%', b'b', ..] => return Err(Error::runtime("unbalanced pattern")),
                [b'%', b'f', tail @ ..] => self.frontier(at, tail)?,
                [b'%', digit @ b'0'..=b'9', tail @ ..] => (self.repeat_of_capture(at, *digit)?, tail),
                _ => match self.split_class(pattern)? {
                    (class, [kind @ (b'?' | b'*' | b'+'), tail @ ..]) => {
                        return self.longest(at, class, *kind, tail, depth);
                    }
                    (class, [b'-', tail @ ..]) => return self.shortest(at, class, tail, depth),
                    (class, tail) => (self.accepts(class, at)?.then_some(at + 1), tail),
                },
            };
            let Some(end) = end else { return Ok(None) };
            (at, pattern) = (end, tail);
        }
    }

    fn longest(&mut self, at: usize, class: &[u8], kind: u8, tail: &'a [u8], depth: usize) -> Result<Option<usize>> {
        let least = usize::from(kind == b'+');
        let most = if kind == b'?' { 1 } else { usize::MAX };
        let mut count = 0;
        while count < most && self.accepts(class, at + count)? {
            count += 1;
        }
        (least..=count).rev().find_map(|count| self.rest(at + count, tail, depth + 1).transpose()).transpose()
    }

    fn shortest(&mut self, mut at: usize, class: &[u8], tail: &'a [u8], depth: usize) -> Result<Option<usize>> {
        loop {
            let end = self.rest(at, tail, depth + 1)?;
            if end.is_some() || !self.accepts(class, at)? {
                return Ok(end);
            }
            at += 1;
        }
    }

    fn open(&mut self, capture: Capture, at: usize, tail: &'a [u8], depth: usize) -> Result<Option<usize>> {
        if self.captures.len() == MAX_CAPTURES {
            return Err(Error::runtime("too many captures"));
        }
        self.captures.push(capture);
        let end = self.rest(at, tail, depth + 1)?;
        if end.is_none() {
            self.captures.pop();
        }
        Ok(end)
    }

    fn close(&mut self, at: usize, tail: &'a [u8], depth: usize) -> Result<Option<usize>> {
        let innermost = self.captures.iter().enumerate().rfind(|(_, capture)| matches!(capture, Capture::Open(_)));
        let Some((index, &Capture::Open(start))) = innermost else {
            return Err(Error::runtime("invalid pattern capture"));
        };
        self.captures[index] = Capture::Closed(start, at);
        let end = self.rest(at, tail, depth + 1)?;
        if end.is_none() {
            self.captures[index] = Capture::Open(start);
        }
        Ok(end)
    }

    fn balanced(&self, at: usize, open: u8, close: u8) -> Result<Option<usize>> {
        let Some(inside) = self.text[at..].strip_prefix(&[open]) else { return Ok(None) };
        let mut unclosed = 1;
        let len = inside.iter().position(|&byte| {
            unclosed += if byte == close { -1 } else { i64::from(byte == open) };
            unclosed == 0
        });
        self.frame.spend(len.unwrap_or(inside.len()))?;
        Ok(len.map(|len| at + len + 2))
    }

    fn frontier(&self, at: usize, pattern: &'a [u8]) -> Result<(Option<usize>, &'a [u8])> {
        if !pattern.starts_with(b"[") {
            return Err(Error::runtime("missing '[' after '%f' in pattern"));
        }
        let (set, tail) = self.split_class(pattern)?;
        let is_inside = |at: usize| is_in(set, self.text.get(at).copied().unwrap_or(0));
        Ok(((!is_inside(at.wrapping_sub(1)) && is_inside(at)).then_some(at), tail))
    }

    fn repeat_of_capture(&self, at: usize, digit: u8) -> Result<Option<usize>> {
        match self.captures.get(usize::from(digit).wrapping_sub(b'1'.into())) {
            Some(&Capture::Closed(start, end)) => {
                self.frame.spend(end - start)?;
                Ok(self.text[at..].starts_with(&self.text[start..end]).then_some(at + end - start))
            }
            Some(Capture::Position(_)) => Ok(None),
            _ => Err(Error::runtime("invalid capture index")),
        }
    }

    /// Splits off the first item, which matches one byte.
    fn split_class(&self, pattern: &'a [u8]) -> Result<(&'a [u8], &'a [u8])> {
        let len = match pattern {
            [b'%'] => return Err(Error::runtime("malformed pattern (ends with '%')")),
            [b'%', ..] => 2,
            [b'[', ..] => set_len(pattern).ok_or_else(|| Error::runtime("malformed pattern (missing ']')"))?,
            _ => 1,
        };
        self.frame.spend(len)?;
        Ok(pattern.split_at(len))
    }

    #[inline]
    fn accepts(&self, class: &[u8], at: usize) -> Result<bool> {
        self.frame.spend(class.len())?;
        Ok(self.text.get(at).is_some_and(|&byte| is_in(class, byte)))
    }
}

/// Cuts the bytes at the first zero, because Lua 5.1 reads patterns as C strings.
pub(super) fn until_zero(bytes: &[u8]) -> &[u8] {
    bytes.split(|&byte| byte == 0).next().unwrap_or_default()
}

/// Returns the length of the `[...]` set that starts the pattern. A set's first member may be `]`.
fn set_len(pattern: &[u8]) -> Option<usize> {
    let mut at = if pattern.starts_with(b"[^") { 2 } else { 1 };
    loop {
        at += if *pattern.get(at)? == b'%' { 2 } else { 1 };
        if *pattern.get(at)? == b']' {
            return Some(at + 1);
        }
    }
}

fn is_in(class: &[u8], byte: u8) -> bool {
    match class {
        [b'.'] => true,
        [b'%', letter] => is_in_named(*letter, byte),
        [b'[', b'^', members @ .., _] => !is_in_set(members, byte),
        [b'[', members @ .., _] => is_in_set(members, byte),
        literal => literal == [byte],
    }
}

fn is_in_set(mut members: &[u8], byte: u8) -> bool {
    loop {
        let is_member;
        (is_member, members) = match members {
            [] => return false,
            [b'%', letter, rest @ ..] => (is_in_named(*letter, byte), rest),
            [low, b'-', high, rest @ ..] => ((*low..=*high).contains(&byte), rest),
            [member, rest @ ..] => (*member == byte, rest),
        };
        if is_member {
            return true;
        }
    }
}

fn is_in_named(letter: u8, byte: u8) -> bool {
    let is_member = match letter.to_ascii_lowercase() {
        b'a' => byte.is_ascii_alphabetic(),
        b'c' => byte.is_ascii_control(),
        b'd' => byte.is_ascii_digit(),
        b'l' => byte.is_ascii_lowercase(),
        b'p' => byte.is_ascii_punctuation(),
        b's' => matches!(byte, b' ' | b'\t'..=b'\r'),
        b'u' => byte.is_ascii_uppercase(),
        b'w' => byte.is_ascii_alphanumeric(),
        b'x' => byte.is_ascii_hexdigit(),
        b'z' => byte == 0,
        _ => return letter == byte,
    };
    is_member != letter.is_ascii_uppercase()
}
