//! Reads the ids of entries from a command's arguments.

use std::ops::RangeInclusive;

use ringcache_base::{Error, Result};
use ringcache_store::stream::StreamId;
use smallvec::SmallVec;

pub(super) const INVALID_ID: Error = Error::fixed("ERR Invalid stream ID specified as stream command argument");
/// Redis refuses an id that is longer than this, however many of its digits are leading zeros.
const MAX_ID_BYTES: usize = 127;

pub(super) type Ids = SmallVec<[StreamId; 8]>;

/// Reads `ms-sequence`, or `ms`, which stands for `ms-0`.
#[inline]
pub(super) fn id(text: &[u8]) -> Result<StreamId> {
    id_with_default(text, 0)
}

pub(super) fn ids(words: &[&[u8]]) -> Result<Ids> {
    words.iter().map(|word| id(word)).collect()
}

/// Reads an id, or `-` for the lowest, or `+` for the highest.
pub(super) fn id_or_extreme(text: &[u8], default_sequence: u64) -> Result<StreamId> {
    match text {
        b"-" => Ok(StreamId::ZERO),
        b"+" => Ok(StreamId::MAX),
        _ => id_with_default(text, default_sequence),
    }
}

/// Reads the lower end of a range, which is left out of it if it starts with `(`.
pub(super) fn start(text: &[u8]) -> Result<StreamId> {
    match text {
        [b'(', rest @ ..] => id(rest)?.next().ok_or(Error::fixed("ERR invalid start ID for the interval")),
        _ => id_or_extreme(text, 0),
    }
}

pub(super) fn range(start_text: &[u8], end_text: &[u8]) -> Result<RangeInclusive<StreamId>> {
    let start = start(start_text)?;
    let end = match end_text {
        [b'(', rest @ ..] => {
            id_with_default(rest, u64::MAX)?.previous().ok_or(Error::fixed("ERR invalid end ID for the interval"))?
        }
        _ => id_or_extreme(end_text, u64::MAX)?,
    };
    Ok(start..=end)
}

/// Reads one half of an id. Unlike other integers, it may have spaces, a plus sign and zeros in front.
#[inline]
pub(super) fn half(text: &[u8]) -> Result<u64> {
    str::from_utf8(text.trim_ascii_start()).ok().and_then(|digits| digits.parse().ok()).ok_or(INVALID_ID)
}

#[inline]
fn id_with_default(text: &[u8], sequence: u64) -> Result<StreamId> {
    if text.len() > MAX_ID_BYTES {
        return Err(INVALID_ID);
    }
    Ok(match text.iter().position(|&byte| byte == b'-') {
        Some(dash) => StreamId { ms: half(&text[..dash])?, sequence: half(&text[dash + 1..])? },
        None => StreamId { ms: half(text)?, sequence },
    })
}
