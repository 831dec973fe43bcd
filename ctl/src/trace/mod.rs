//! Reads cache traces as a stream, in constant memory.
//!
//! Bytes → `decode` (gzip, zstd, byte-order marks, UTF-16) → `lines` (LF, CRLF, CR) → `layout` (from the first lines)
//! → whole lines, a `table` or `monitor` output

mod decode;
mod fields;
mod layout;
mod lines;
mod monitor;
mod source;
mod table;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::io::{self, BufReader, ErrorKind, Read};

pub(crate) use decode::text;
pub(crate) use layout::Hints;
use layout::Layout;
pub(crate) use lines::Lines;
pub(crate) use source::Source;

use crate::output::escape;

/// The layout is judged by this many lines, or bytes.
const LOOKAHEAD_LINES: usize = 64;
const LOOKAHEAD_BYTES: usize = 1 << 20;
/// Stripped from every line, since files that are joined keep their marks.
const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();
const MAX_KEY_BYTES: usize = 64 << 10;
const QUOTED_BYTES: usize = 40;
/// Begins a trace of only some keys. Their share follows.
pub(crate) const SAMPLE_NOTE: &str = "# share of keys: ";

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Request {
    pub(crate) key: Vec<u8>,
    /// The value's size in bytes, if the trace gives it.
    pub(crate) size: Option<usize>,
    /// Anything else only tells the key's size, since misses are filled anyway.
    pub(crate) is_read: bool,
}

#[derive(Debug, thiserror::Error)]
#[error("line {line}: {problem}")]
pub(crate) struct TraceError {
    line: u64,
    problem: String,
}

/// A line that is not blank, and its number.
type Line = (u64, Vec<u8>);

/// The requests of a trace, in order. Stop at the first error.
pub(crate) struct Trace<'a> {
    lines: Lines<BufReader<Box<dyn Read + 'a>>>,
    ahead: VecDeque<Line>,
    layout: Layout,
    /// What is left of the last line.
    requests: VecDeque<Request>,
    max_size: usize,
    pub(crate) share_of_keys: f64,
}

impl<'a> Trace<'a> {
    /// Reads the first lines, to learn the layout.
    pub(crate) fn new(input: impl Read + 'a, hints: &Hints, max_size: usize) -> Result<Self, TraceError> {
        let text = decode::text(input).map_err(|error| TraceError { line: 1, problem: explain(error) })?;
        let (mut lines, mut ahead) = (Lines::new(BufReader::new(text)), VecDeque::<Line>::new());
        // Output that is live is not kept waiting.
        let has_enough = |ahead: &VecDeque<Line>| {
            ahead.len() == LOOKAHEAD_LINES || ahead.iter().map(|(_, line)| line.len()).sum::<usize>() > LOOKAHEAD_BYTES
        };
        while !has_enough(&ahead) && !ahead.back().is_some_and(|(_, line)| monitor::is_line(line)) {
            let Some(line) = next_line(&mut lines)? else { break };
            ahead.push_back(line);
        }
        let noted = ahead.front().and_then(|(_, line)| str::from_utf8(line).ok()?.strip_prefix(SAMPLE_NOTE));
        let share =
            noted.and_then(|text| text.trim_end_matches(',').parse().ok()).filter(|it| (1e-9..=1.0).contains(it));
        ahead.pop_front_if(|_| share.is_some());
        let layout = Layout::detect(&mut ahead, hints)?;
        Ok(Self { lines, ahead, layout, requests: VecDeque::new(), max_size, share_of_keys: share.unwrap_or(1.0) })
    }

    /// What was read one way and might have been meant another.
    pub(crate) fn warning(&self) -> Option<String> {
        self.layout.warning()
    }

    fn next_request(&mut self) -> Result<Option<Request>, TraceError> {
        while self.requests.is_empty() {
            let next = self.ahead.pop_front().map_or_else(|| next_line(&mut self.lines), |line| Ok(Some(line)))?;
            let Some((line, text)) = next else { break };
            self.layout.read(line, text, &mut self.requests).map_err(|problem| TraceError { line, problem })?;
            if self.requests.iter().any(|request| request.key.len() > MAX_KEY_BYTES) {
                return Err(TraceError {
                    line,
                    problem: "its key is over 64 KiB; put one request on each line".into(),
                });
            }
            if let Some(size) = self.requests.iter().find_map(|it| it.size.filter(|&size| size > self.max_size)) {
                let limit = ringcache_proto::size::format(self.max_size as u64);
                let problem =
                    format!("a size of {size} is over the limit of {limit}; if it is no size, see --size-column");
                return Err(TraceError { line, problem });
            }
        }
        Ok(self.requests.pop_front())
    }
}

impl Iterator for Trace<'_> {
    type Item = Result<Request, TraceError>;

    fn next(&mut self) -> Option<Self::Item> {
        self.next_request().transpose()
    }
}

/// Passes over blank lines, and a spreadsheet's empty rows.
fn next_line(lines: &mut Lines<impl io::BufRead>) -> Result<Option<Line>, TraceError> {
    loop {
        let problem = match lines.next() {
            Ok(None) => return Ok(None),
            Ok(Some(text)) => match text.strip_prefix(BYTE_ORDER_MARK).unwrap_or(text) {
                text if text.iter().all(|byte| b" \t,;\x1a".contains(byte)) => continue,
                text if text.contains(&0) => {
                    "it has zero bytes; save the trace as UTF-8, or as UTF-16 with a byte-order mark".into()
                }
                text => return Ok(Some(text.to_vec()).map(|text| (lines.number(), text))),
            },
            Err(error) => explain(error),
        };
        return Err(TraceError { line: lines.number(), problem });
    }
}

fn explain(error: io::Error) -> String {
    match error.kind() {
        // How decompression fails.
        ErrorKind::UnexpectedEof | ErrorKind::InvalidInput => {
            format!("the file is cut short or damaged ({error}); copy it again")
        }
        _ => error.to_string(),
    }
}

fn quote(text: &[u8]) -> String {
    let ellipsis = if text.len() > QUOTED_BYTES { "..." } else { "" };
    format!("'{}{ellipsis}'", escape(&text[..text.len().min(QUOTED_BYTES)]))
}
