//! The `csv` crate makes something of any input, and would take the rest of a file for one value after a stray quote.

use std::io::{self, Read};

const MAX_FIELD_BYTES: usize = 512 << 20;

/// Passes CSV through, and fails where its quoting is broken.
pub(super) struct StrictQuotes<R> {
    input: R,
    separator: u8,
    state: State,
    line: u64,
    field_line: u64,
    field_bytes: usize,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Start,
    Bare,
    Quoted,
    AfterQuote,
}

impl<R> StrictQuotes<R> {
    pub(super) fn new(input: R, separator: u8) -> Self {
        Self { input, separator, state: State::Start, line: 1, field_line: 1, field_bytes: 0 }
    }

    fn error(&self, why: &str) -> io::Error {
        io::Error::other(format!("line {}: {why}", self.field_line))
    }
}

impl<R: Read> Read for StrictQuotes<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.input.read(buffer)?;
        for &byte in &buffer[..count] {
            self.state = match (self.state, byte) {
                (State::Quoted, b'"') => State::AfterQuote,
                (State::Quoted, _) | (State::Start | State::AfterQuote, b'"') => State::Quoted,
                _ if [self.separator, b'\r', b'\n'].contains(&byte) => State::Start,
                (State::AfterQuote, _) => {
                    return Err(self.error("text follows a closing quote; double a quote that is meant"));
                }
                _ => State::Bare,
            };
            (self.line, self.field_bytes) = (self.line + u64::from(byte == b'\n'), self.field_bytes + 1);
            if self.state == State::Start {
                (self.field_line, self.field_bytes) = (self.line, 0);
            }
        }
        match self.state {
            State::Quoted if count == 0 => Err(self.error("a quote is not closed")),
            _ if self.field_bytes > MAX_FIELD_BYTES => Err(self.error("a field is over the limit of 512 MiB")),
            _ => Ok(count),
        }
    }
}
