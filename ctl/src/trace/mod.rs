//! Reads cache traces as a stream, in constant memory.
//!
//! Bytes → `decode` (gzip, byte-order marks, UTF-16) → `lines` (LF, CRLF, CR) → `record` (`key` or `key,size`)

mod decode;
mod lines;
mod record;
#[cfg(test)]
mod tests;

use std::io::{self, BufReader, ErrorKind, Read};

use lines::Lines;

/// One line of a trace.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Request {
    pub(crate) key: Vec<u8>,
    /// The value's size in bytes, if the line gives it.
    pub(crate) size: Option<usize>,
}

#[derive(Debug, thiserror::Error)]
#[error("line {line}: {problem}")]
pub(crate) struct TraceError {
    line: u64,
    problem: String,
}

/// The requests of a trace, in order. Stop at the first error.
pub(crate) struct Trace<'a> {
    lines: Lines<BufReader<Box<dyn Read + 'a>>>,
}

impl<'a> Trace<'a> {
    /// Reads the first bytes, to learn the format.
    pub(crate) fn new(input: impl Read + 'a) -> Result<Self, TraceError> {
        let text = decode::text(input).map_err(|error| TraceError { line: 1, problem: explain(error) })?;
        Ok(Self { lines: Lines::new(BufReader::new(text)) })
    }
}

impl Iterator for Trace<'_> {
    type Item = Result<Request, TraceError>;

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            let request = self.lines.next().transpose()?.map_err(explain).and_then(record::parse);
            if let Some(request) = request.transpose() {
                return Some(request.map_err(|problem| TraceError { line: self.lines.number(), problem }));
            }
        }
    }
}

fn explain(error: io::Error) -> String {
    match error.kind() {
        // How gzip fails.
        ErrorKind::UnexpectedEof | ErrorKind::InvalidInput => {
            format!("the file is cut short or damaged ({error}); copy it again")
        }
        _ => error.to_string(),
    }
}
