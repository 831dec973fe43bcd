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
    /// The first line with a size, and the first without.
    first_sized: Option<u64>,
    first_bare: Option<u64>,
}

impl<'a> Trace<'a> {
    /// Reads the first bytes, to learn the format.
    pub(crate) fn new(input: impl Read + 'a) -> Result<Self, TraceError> {
        let text = decode::text(input).map_err(|error| TraceError { line: 1, problem: explain(error) })?;
        Ok(Self { lines: Lines::new(BufReader::new(text)), first_sized: None, first_bare: None })
    }

    /// Lines may differ in form, but that is also how a title or a total would show.
    pub(crate) fn warning(&self) -> Option<String> {
        let (sized, bare) = self.first_sized.zip(self.first_bare)?;
        Some(format!("line {sized} has a size and line {bare} has none; check that both are requests"))
    }
}

impl Iterator for Trace<'_> {
    type Item = Result<Request, TraceError>;

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            let parsed = self.lines.next().transpose()?.map_err(explain).and_then(record::parse);
            let line = self.lines.number();
            match parsed {
                Ok(None) => {}
                Ok(Some(request)) => {
                    let first = if request.size.is_some() { &mut self.first_sized } else { &mut self.first_bare };
                    first.get_or_insert(line);
                    return Some(Ok(request));
                }
                Err(problem) => return Some(Err(TraceError { line, problem })),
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
