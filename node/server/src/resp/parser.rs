//! Finds commands in a connection's input, without copying or allocating for them.
//!
//! The parser resumes where it stopped, so a large command costs the same however it is split across reads. It never
//! reserves memory just because a length has been declared.

use std::ops::Range;

use ringcache_base::limits::{Limits, MAX_ARGS};
use ringcache_proto::size;
use ringcache_routing::pipeline::MAX_COMMANDS;

const MAX_INLINE_BYTES: usize = 64 << 10;
const MAX_LOGIN_BYTES: usize = 16 << 10;
const MAX_LENGTH_DIGITS: usize = 18;

/// The input is not RESP, or is over a limit. There is no telling where the next command starts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum ProtocolError {
    #[error("invalid multibulk length")]
    ArgumentCount,
    #[error("invalid multibulk length: a command has at most {MAX_ARGS} arguments")]
    TooManyArguments,
    #[error("invalid bulk length")]
    ArgumentLength,
    #[error("invalid bulk length: a key or value is at most {} (max-value-size)", size::format(*.0 as u64))]
    ArgumentTooLong(usize),
    #[error("a request is at most {} (max-request-size)", size::format(*.0 as u64))]
    RequestTooLong(usize),
    #[error("unauthenticated bulk length: a request before AUTH is at most 16 KiB")]
    Unauthenticated,
    #[error("expected '$', got '{}'", .0.escape_ascii())]
    ExpectedBulk(u8),
    #[error("a bulk string is longer than its declared length")]
    Unterminated,
    #[error("too big inline request")]
    InlineTooLong,
    #[error("unbalanced quotes in request")]
    UnbalancedQuotes,
    /// A web page can make a browser send a request here, with commands in its body.
    #[error("this port speaks the Redis protocol, not HTTP")]
    Http,
}

#[derive(Default)]
pub(super) struct Parser {
    /// These ranges of the input are the arguments of the parsed commands, followed by those of the unfinished command.
    spans: Vec<Range<usize>>,
    /// For each parsed command, this says where its arguments end in `spans`.
    ends: Vec<usize>,
    /// The unfinished command begins at `start` in the input, and has been read up to `position`.
    start: usize,
    position: usize,
    /// This many arguments of the unfinished command are still to come. It is zero between commands.
    missing: usize,
}

impl Parser {
    /// Forgets the last batch and parses the next. Commands before an error are still there to run.
    pub(super) fn parse(&mut self, input: &mut [u8], limits: Limits) -> Result<(), ProtocolError> {
        self.parse_up_to(MAX_COMMANDS, input, limits)
    }

    #[inline]
    fn parse_up_to(&mut self, count: usize, input: &mut [u8], limits: Limits) -> Result<(), ProtocolError> {
        self.forget_batch();
        while self.ends.len() < count && self.parse_command(input, limits)? {
            if self.spans.len() > self.ends.last().copied().unwrap_or(0) {
                self.ends.push(self.spans.len());
            }
            self.start = self.position;
        }
        Ok(())
    }

    /// Parses for a client that has not logged in. It stops after one short command, which may be the login.
    pub(super) fn parse_before_login(&mut self, input: &mut [u8]) -> Result<(), ProtocolError> {
        let limits = Limits { value_bytes: MAX_LOGIN_BYTES, request_bytes: MAX_LOGIN_BYTES, ..Limits::DEFAULT };
        self.parse_up_to(1, input, limits).map_err(|error| match error {
            ProtocolError::ArgumentTooLong(_) | ProtocolError::RequestTooLong(_) => ProtocolError::Unauthenticated,
            other => other,
        })
    }

    pub(super) fn len(&self) -> usize {
        self.ends.len()
    }

    /// Returns the words of a command of this batch.
    #[inline]
    pub(super) fn command<'a>(
        &'a self,
        index: usize,
        input: &'a [u8],
    ) -> impl ExactSizeIterator<Item = &'a [u8]> + Clone {
        let first = index.checked_sub(1).map_or(0, |previous| self.ends[previous]);
        self.spans[first..self.ends[index]].iter().map(|span| &input[span.clone()])
    }

    /// Returns how many bytes of the input the finished commands take up.
    pub(super) fn consumed(&self) -> usize {
        self.start
    }

    /// Removes the finished commands from the input.
    pub(super) fn compact(&mut self, input: &mut Vec<u8>) {
        self.forget_batch();
        let consumed = std::mem::take(&mut self.start);
        if consumed > 0 {
            input.drain(..consumed);
            self.spans.iter_mut().for_each(|span| *span = span.start - consumed..span.end - consumed);
            self.position -= consumed;
            self.spans.shrink_to(8 * MAX_COMMANDS);
        }
    }

    fn forget_batch(&mut self) {
        self.spans.drain(..self.ends.last().copied().unwrap_or(0));
        self.ends.clear();
    }

    /// Returns whether a command, perhaps an empty one, is now complete.
    #[inline]
    fn parse_command(
        &mut self,
        input: &mut [u8],
        Limits { value_bytes, request_bytes, .. }: Limits,
    ) -> Result<bool, ProtocolError> {
        if self.missing == 0 {
            match input.get(self.position) {
                None => return Ok(false),
                Some(b'*') => {}
                Some(_) => return self.parse_inline(input),
            }
            let Some((count, next)) = length(input, self.position + 1, ProtocolError::ArgumentCount)? else {
                return Ok(false);
            };
            if count > MAX_ARGS as i64 {
                return Err(ProtocolError::TooManyArguments);
            }
            self.missing = count.max(0) as usize;
            self.position = next;
        }
        while self.missing > 0 {
            match input.get(self.position) {
                None => return Ok(false),
                Some(b'$') => {}
                Some(&other) => return Err(ProtocolError::ExpectedBulk(other)),
            }
            let Some((len, start)) = length(input, self.position + 1, ProtocolError::ArgumentLength)? else {
                return Ok(false);
            };
            let end = match usize::try_from(len) {
                Err(_) => return Err(ProtocolError::ArgumentLength),
                Ok(len) if len > value_bytes => return Err(ProtocolError::ArgumentTooLong(value_bytes)),
                Ok(len) if start + len - self.start > request_bytes => {
                    return Err(ProtocolError::RequestTooLong(request_bytes));
                }
                Ok(len) => start + len,
            };
            match input.get(end..end + 2) {
                None => return Ok(false),
                Some(b"\r\n") => self.spans.push(start..end),
                Some(_) => return Err(ProtocolError::Unterminated),
            }
            self.missing -= 1;
            self.position = end + 2;
        }
        Ok(true)
    }

    #[cold]
    fn parse_inline(&mut self, input: &mut [u8]) -> Result<bool, ProtocolError> {
        let rest = &input[self.position..];
        let Some(len) = rest.iter().take(MAX_INLINE_BYTES).position(|&byte| byte == b'\n') else {
            return if rest.len() < MAX_INLINE_BYTES { Ok(false) } else { Err(ProtocolError::InlineTooLong) };
        };
        let words = ringcache_proto::text::split_words(input, self.position..self.position + len)
            .ok_or(ProtocolError::UnbalancedQuotes)?;
        let is_http =
            |word: &[u8]| [&b"POST"[..], b"Host:", b"PRI"].iter().any(|known| word.eq_ignore_ascii_case(known));
        if words.first().is_some_and(|word| is_http(&input[word.clone()])) {
            return Err(ProtocolError::Http);
        }
        self.spans.extend(words);
        self.position += len + 1;
        Ok(true)
    }
}

/// Reads a decimal number and its CRLF. Returns it and where the next item starts, or `None` if it is not all here.
#[inline]
fn length(input: &[u8], at: usize, invalid: ProtocolError) -> Result<Option<(i64, usize)>, ProtocolError> {
    let is_negative = input.get(at) == Some(&b'-');
    let first = at + usize::from(is_negative);
    let (mut number, mut at): (i64, usize) = (0, first);
    while let Some(digit @ b'0'..=b'9') = input.get(at).filter(|_| at - first < MAX_LENGTH_DIGITS) {
        number = number * 10 + i64::from(digit - b'0');
        at += 1;
    }
    match input[at..] {
        [b'\r', b'\n', ..] if at > first => Ok(Some((if is_negative { -number } else { number }, at + 2))),
        [] | [b'\r'] => Ok(None),
        _ => Err(invalid),
    }
}

type Commands = Vec<Vec<Vec<u8>>>;

/// Parses the bytes in pieces whose sizes `piece` gives, as a connection would. Tests and the fuzzer use this.
pub(crate) fn parse_all(mut bytes: &[u8], mut piece: impl FnMut() -> usize) -> (Commands, Option<ProtocolError>) {
    let mut parser = Parser::default();
    let mut input = Vec::new();
    let mut commands = Commands::new();
    loop {
        let result = parser.parse(&mut input, Limits::DEFAULT);
        commands.extend((0..parser.len()).map(|index| parser.command(index, &input).map(<[u8]>::to_vec).collect()));
        if result.is_err() || parser.len() < MAX_COMMANDS && bytes.is_empty() {
            return (commands, result.err());
        }
        if parser.len() < MAX_COMMANDS {
            parser.compact(&mut input);
            input.extend(bytes.split_off(..piece().min(bytes.len())).unwrap_or_default());
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    fn encode(commands: &Commands) -> Vec<u8> {
        let mut bytes = Vec::new();
        for command in commands {
            bytes.extend(format!("*{}\r\n", command.len()).bytes());
            for word in command {
                bytes.extend(format!("${}\r\n", word.len()).bytes().chain(word.iter().copied()).chain(*b"\r\n"));
            }
        }
        bytes
    }

    fn random_commands(rng: &mut StdRng, most: usize) -> Commands {
        let word =
            |rng: &mut StdRng| (0..rng.random_range(0..12)).map(|_| *b"*$\r\n01a".choose(rng).unwrap()).collect();
        (0..rng.random_range(1..most)).map(|_| (0..rng.random_range(1..5)).map(|_| word(rng)).collect()).collect()
    }

    #[test]
    fn commands_come_out_as_they_went_in_however_they_are_cut() {
        let mut rng = StdRng::seed_from_u64(1);
        for round in 0..300 {
            let commands = random_commands(&mut rng, 200);
            let largest = [2, 40, 100_000][round % 3];
            assert_eq!(parse_all(&encode(&commands), || rng.random_range(1..largest)), (commands, None));
        }
    }

    #[test]
    fn damaged_input_gives_the_same_result_however_it_is_cut() {
        let mut rng = StdRng::seed_from_u64(2);
        for _ in 0..10_000 {
            let mut bytes = encode(&random_commands(&mut rng, 4));
            for _ in 0..rng.random_range(1..4) {
                *bytes.choose_mut(&mut rng).unwrap() = *b"*$\r\n-09\"' \\x\xff".choose(&mut rng).unwrap();
            }
            assert_eq!(parse_all(&bytes, || 1), parse_all(&bytes, || usize::MAX));
        }
    }

    #[test]
    fn each_fault_is_named() {
        let cases: [(&[u8], ProtocolError); 9] = [
            (b"*x\r\n", ProtocolError::ArgumentCount),
            (b"*99999999999\r\n", ProtocolError::TooManyArguments),
            (b"*1\r\n$-1\r\n", ProtocolError::ArgumentLength),
            (b"*1\r\n$99999999999999999999999\r\n", ProtocolError::ArgumentLength),
            (b"*1\r\n$67108865\r\n", ProtocolError::ArgumentTooLong(64 << 20)),
            (b"*1\r\n:1\r\n", ProtocolError::ExpectedBulk(b':')),
            (b"*1\r\n$1\r\nab\r\n", ProtocolError::Unterminated),
            (b"GET \"a\r\n", ProtocolError::UnbalancedQuotes),
            (&[b'a'; MAX_INLINE_BYTES], ProtocolError::InlineTooLong),
        ];
        for (bytes, error) in cases {
            assert_eq!(parse_all(bytes, || usize::MAX), (vec![], Some(error)));
        }
    }

    #[test]
    fn inline_commands_take_quotes_and_empty_commands_are_skipped() {
        let (commands, error) = parse_all(b"\r\n*0\r\n*-1\r\n  SET 'a \\'b' \"\\x41\\n\\\"\" \"\"\nPING\r\n", || 3);
        assert_eq!(error, None);
        assert_eq!(commands, [vec![&b"SET"[..], b"a 'b", b"A\n\"", b""], vec![b"PING"]]);
    }
}
