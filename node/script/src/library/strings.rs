//! Replaces the parts of the `string` library that, in Lua's own version, can run without end.

use std::ops::Range;

use mlua::{LuaString, MultiValue, Result, Value};

use super::pattern::{Matcher, until_zero};
use crate::frame::{Buffer, Frame, Library};

pub(super) fn fill(library: &Library<'_>) -> Result<()> {
    library.define("find", find)?;
    library.define("match", first_match)?;
    library.define("next_match", next_match)?;
    library.define("gsub", gsub)?;
    library.define("rep", |frame| {
        let mut buffer = frame.buffer();
        buffer.push_repeated(&frame.bytes(1)?, frame.integer(2)?.try_into().unwrap_or(0))?;
        buffer.finish()
    })?;
    // Checks the arguments of the functions that the sandbox writes in Lua: two strings, and `gsub`'s limit.
    library.define("as_strings", |frame| Ok((frame.bytes(1)?, frame.bytes(2)?, frame.integer_or(4, i64::MAX)?)))
}

/// Returns the offset given by the third argument, which counts from 1, or back from the end.
fn start(frame: &Frame<'_>, text: &[u8]) -> Result<usize> {
    let (position, len) = (frame.integer_or(3, 1)?, text.len() as i64);
    Ok(if position < 0 { position + len } else { position - 1 }.clamp(0, len) as usize)
}

/// Builds a function's results: the offsets, followed by this many captures.
fn results(offsets: &[usize], matcher: &Matcher<'_>, captures: usize, whole: &Range<usize>) -> Result<MultiValue> {
    let offsets = offsets.iter().map(|&offset| Ok(Value::Number(offset as f64)));
    offsets.chain((0..captures).map(|index| matcher.capture(index, whole))).collect()
}

fn no_match() -> MultiValue {
    [Value::Nil].into_iter().collect()
}

fn find(frame: &Frame<'_>) -> Result<MultiValue> {
    let (text, pattern) = (frame.bytes(1)?, frame.bytes(2)?);
    let from = start(frame, &text)?;
    let mut matcher = Matcher::new(frame, &text, &pattern, true);
    let is_plain = !matches!(frame.get(4), Value::Nil | Value::Boolean(false))
        || !until_zero(&pattern).iter().any(|byte| b"^$*+?.([%-".contains(byte));
    let found = if is_plain { find_plain(frame, &text, &pattern, from)? } else { matcher.find(from)? };
    let Some(whole) = found else { return Ok(no_match()) };
    results(&[whole.start + 1, whole.end], &matcher, matcher.capture_count(), &whole)
}

fn find_plain(frame: &Frame<'_>, text: &[u8], needle: &[u8], mut from: usize) -> Result<Option<Range<usize>>> {
    let Some(first) = needle.first() else { return Ok(Some(from..from)) };
    while let Some(skipped) = text[from..].iter().position(|byte| byte == first) {
        frame.spend(skipped + needle.len())?;
        from += skipped;
        if text[from..].starts_with(needle) {
            return Ok(Some(from..from + needle.len()));
        }
        from += 1;
    }
    Ok(None)
}

fn first_match(frame: &Frame<'_>) -> Result<MultiValue> {
    let (text, pattern) = (frame.bytes(1)?, frame.bytes(2)?);
    let mut matcher = Matcher::new(frame, &text, &pattern, true);
    let Some(whole) = matcher.find(start(frame, &text)?)? else { return Ok(no_match()) };
    results(&[], &matcher, matcher.capture_count().max(1), &whole)
}

/// Takes a text, a pattern, an offset and whether `^` anchors. Returns the match's two offsets and its captures.
fn next_match(frame: &Frame<'_>) -> Result<MultiValue> {
    let (text, pattern) = (frame.bytes(1)?, frame.bytes(2)?);
    let mut matcher = Matcher::new(frame, &text, &pattern, frame.get(4) == &Value::Boolean(true));
    let Some(whole) = matcher.find(frame.integer(3)? as usize)? else { return Ok(no_match()) };
    results(&[whole.start, whole.end], &matcher, matcher.capture_count().max(1), &whole)
}

/// Implements `gsub` with a string as the replacement.
fn gsub(frame: &Frame<'_>) -> Result<(LuaString, i64)> {
    let text = frame.bytes(1)?;
    let pattern = frame.bytes(2)?;
    let most = frame.integer_or(4, i64::MAX)?;
    let template = frame.try_bytes(3)?.ok_or_else(|| frame.bad_argument(3, "string/function/table expected"))?;
    let mut matcher = Matcher::new(frame, &text, &pattern, true);
    let mut buffer = frame.buffer();
    let most = if matcher.is_anchored() { most.min(1) } else { most };
    let mut count = 0;
    let mut copied = 0;
    let mut from = 0;
    while count < most
        && let Some(whole) = matcher.find(from)?
    {
        buffer.push(&text[copied..whole.start])?;
        expand(&template, &mut buffer, |digit, buffer| match digit {
            0 => buffer.push(&text[whole.clone()]),
            _ => buffer.push(&frame.lua.unpack::<LuaString>(matcher.capture(digit - 1, &whole)?)?.as_bytes()),
        })?;
        count += 1;
        copied = whole.end;
        from = whole.end + usize::from(whole.is_empty());
    }
    buffer.push(&text[copied..])?;
    Ok((buffer.finish()?, count))
}

fn expand(
    mut template: &[u8],
    buffer: &mut Buffer<'_>,
    push_capture: impl Fn(usize, &mut Buffer<'_>) -> Result<()>,
) -> Result<()> {
    while let Some(escape) = template.iter().position(|&byte| byte == b'%') {
        buffer.push(&template[..escape])?;
        match template.get(escape + 1).copied().unwrap_or(0) {
            digit @ b'0'..=b'9' => push_capture((digit - b'0').into(), buffer)?,
            literal => buffer.push(&[literal])?,
        }
        template = template.get(escape + 2..).unwrap_or_default();
    }
    buffer.push(template)
}
