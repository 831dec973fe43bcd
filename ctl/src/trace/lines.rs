//! Splits text at LF, CRLF or CR, with a bound on a line's length.

use std::io::{self, BufRead};

/// `MONITOR` prints whole values, at up to four characters a byte.
const MAX_LINE_BYTES: usize = 64 << 20;

pub(crate) struct Lines<R> {
    input: R,
    line: Vec<u8>,
    number: u64,
    /// The last line ended with CR, so an LF that comes next belongs to it.
    after_cr: bool,
}

impl<R: BufRead> Lines<R> {
    pub(crate) fn new(input: R) -> Self {
        Self { input, line: Vec::new(), number: 0, after_cr: false }
    }

    /// The number of the line last read or failed at, from 1.
    pub(crate) fn number(&self) -> u64 {
        self.number
    }

    pub(crate) fn next(&mut self) -> io::Result<Option<&[u8]>> {
        self.line.clear();
        self.number += 1;
        loop {
            let buffer = self.input.fill_buf()?;
            if buffer.is_empty() {
                return Ok(Some(&self.line[..]).filter(|line| !line.is_empty()));
            }
            if std::mem::take(&mut self.after_cr) && buffer[0] == b'\n' {
                self.input.consume(1);
                continue;
            }
            let length = buffer.iter().position(|byte| matches!(byte, b'\n' | b'\r')).unwrap_or(buffer.len());
            if self.line.len() + length > MAX_LINE_BYTES {
                let limit = ringcache_proto::size::format(MAX_LINE_BYTES as u64);
                return Err(io::Error::other(format!("it is longer than {limit}; put one request on each line")));
            }
            self.line.extend_from_slice(&buffer[..length]);
            let ending = buffer.get(length).copied();
            self.input.consume(length + usize::from(ending.is_some()));
            if let Some(ending) = ending {
                self.after_cr = ending == b'\r';
                return Ok(Some(&self.line));
            }
        }
    }
}
