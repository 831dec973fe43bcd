//! The timeout of a command that waits on the node, such as `BLPOP`.

use std::time::Duration;

use bytes::Bytes;

/// A wait this long has no end. It still leaves room to compute a deadline.
const FOREVER: Duration = Duration::from_secs(30 * 365 * 24 * 3600);

/// A command's timeout.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Wait {
    pub(crate) time: Duration,
    /// The timeout is at this position among the command's words.
    index: usize,
    unit: Unit,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Unit {
    Seconds,
    Milliseconds,
}

impl Wait {
    /// Finds the timeout in a command that a user has spelled out. A node refuses any that this cannot parse.
    pub(crate) fn of(words: &[Bytes]) -> Option<Self> {
        let (index, unit) = match &*words.first()?.to_ascii_uppercase() {
            b"BLPOP" | b"BRPOP" | b"BLMOVE" | b"BRPOPLPUSH" | b"BZPOPMIN" | b"BZPOPMAX" => {
                (words.len() - 1, Unit::Seconds)
            }
            b"BLMPOP" | b"BZMPOP" => (1, Unit::Seconds),
            b"XREAD" | b"XREADGROUP" => (block_index(words)?, Unit::Milliseconds),
            _ => return None,
        };
        let text = str::from_utf8(words.get(index)?).ok()?;
        let time = match unit {
            Unit::Seconds => Duration::try_from_secs_f64(text.parse().ok()?).ok()?,
            Unit::Milliseconds => Duration::from_millis(text.parse().ok()?),
        };
        Some(Self { time: if time.is_zero() { FOREVER } else { time.min(FOREVER) }, index, unit })
    }

    /// Adds the timeout as the command's next word.
    pub(super) fn append(words: &mut Vec<Bytes>, time: Duration, unit: Unit) -> Self {
        let index = words.len();
        words.push(spelled(time, unit));
        Self { time: time.min(FOREVER), index, unit }
    }

    /// Leaves the command only the rest of its time, for another attempt.
    pub(crate) fn shorten(self, words: &mut [Bytes], elapsed: Duration) {
        if self.time < FOREVER {
            words[self.index] = spelled(self.time.saturating_sub(elapsed), self.unit);
        }
    }
}

/// Returns the position of the value of `BLOCK`, which is among the options before `STREAMS`.
fn block_index(words: &[Bytes]) -> Option<usize> {
    let mut at = 1;
    loop {
        at += match &*words.get(at)?.to_ascii_uppercase() {
            b"BLOCK" => return Some(at + 1),
            b"GROUP" => 3,
            b"COUNT" | b"CLAIM" => 2,
            b"NOACK" => 1,
            _ => return None,
        };
    }
}

/// Zero means for ever to a node, so the shortest wait is a millisecond.
fn spelled(time: Duration, unit: Unit) -> Bytes {
    let ms = if time < FOREVER { time.as_nanos().div_ceil(1_000_000).max(1) } else { 0 };
    match unit {
        Unit::Seconds => format!("{}.{:03}", ms / 1000, ms % 1000).into(),
        Unit::Milliseconds => ms.to_string().into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn words(command: &'static str) -> Vec<Bytes> {
        command.split(' ').map(Bytes::from).collect()
    }

    #[test]
    fn the_timeout_is_found_in_a_users_words() {
        let found = |command| Wait::of(&words(command)).map(|wait| (wait.time, wait.index));
        assert_eq!(found("blpop a b 1.5"), Some((Duration::from_millis(1500), 3)));
        assert_eq!(found("BZMPOP 0 1 a MIN"), Some((FOREVER, 1)));
        assert_eq!(found("XREADGROUP GROUP block 7 NOACK block 20 STREAMS a >"), Some((Duration::from_millis(20), 6)));
        assert_eq!(found("XREAD STREAMS block 5"), None);
        for command in ["LPOP a 1", "BLPOP", "BLMPOP", "BLPOP a -1", "BLPOP a nan", "BLPOP a 1e99"] {
            assert_eq!(Wait::of(&words(command)), None, "{command}");
        }
    }

    #[test]
    fn a_retry_waits_for_the_rest_and_never_for_ever_by_mistake() {
        for (command, rest) in
            [("BLPOP a 5", "3.000"), ("BLPOP a 2", "0.001"), ("BLPOP a 0", "0"), ("XREAD BLOCK 5000", "3000")]
        {
            let mut words = words(command);
            Wait::of(&words).unwrap().shorten(&mut words, Duration::from_secs(2));
            assert_eq!(words[2], rest);
        }
        assert_eq!([Duration::ZERO, Duration::MAX].map(|time| spelled(time, Unit::Seconds)), ["0.001", "0.000"]);
    }
}
