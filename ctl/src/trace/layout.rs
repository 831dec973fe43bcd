//! Works out from its first lines how a trace is laid out, or says that it cannot.

use std::collections::VecDeque;

use super::fields::{number, scientific, split};
use super::table::{Table, is_header};
use super::{Line, Request, TraceError, monitor};

/// In the order in which they are tried.
const SEPARATORS: [u8; 4] = *b"\t,; ";
/// A header is looked for under at most this many lines of title.
const MAX_TITLE_LINES: usize = 4;

#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_help_heading = "For a trace whose first lines leave doubt")]
pub(crate) struct Hints {
    /// How the trace is laid out
    #[arg(long, value_enum, ignore_case = true)]
    pub(super) layout: Option<Named>,
    /// The column of keys: its name in the header, or its number from 1
    #[arg(long, value_name = "COLUMN")]
    pub(super) key_column: Option<String>,
    /// The column of sizes in bytes
    #[arg(long, value_name = "COLUMN")]
    pub(super) size_column: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(super) enum Named {
    /// Each line is one key, whatever it holds
    Keys,
    Csv,
    Tsv,
    Monitor,
}

pub(super) enum Layout {
    /// With the first line that might have been a key and a size, unless the user has ruled that out.
    Keys {
        doubt: Option<u64>,
        is_certain: bool,
    },
    Table(Table),
    Monitor,
}

impl Layout {
    /// Takes any title and header off the lines.
    pub(super) fn detect(lines: &mut VecDeque<Line>, hints: &Hints) -> Result<Self, TraceError> {
        let has_columns = hints.key_column.is_some() || hints.size_column.is_some();
        let separator = match hints.layout {
            Some(Named::Keys) => return Ok(Self::Keys { doubt: None, is_certain: true }),
            Some(Named::Monitor) => return Ok(Self::Monitor),
            Some(Named::Csv) => Some(b','),
            Some(Named::Tsv) => Some(b'\t'),
            None if lines.back().is_some_and(|(_, line)| monitor::is_line(line)) => return Ok(Self::Monitor),
            None => {
                SEPARATORS.into_iter().find(|&it| separates(it, lines, has_columns)).or(has_columns.then_some(b','))
            }
        };
        if let Some(separator) = separator {
            // Excel's note of the separator.
            lines.pop_front_if(|(_, line)| line.starts_with(b"sep="));
            let is_header = |(_, line): &Line| split(line, separator).is_ok_and(|row| row.len() > 1 && is_header(&row));
            let titles = lines.iter().take(MAX_TITLE_LINES + 1).position(is_header).unwrap_or(0);
            lines.drain(..titles);
            return Table::new(separator, lines, hints).map(Self::Table);
        }
        let is_name = |(_, line): &Line| is_header(&[key_of(line)]);
        if lines.front().is_some_and(is_name) && !lines.iter().skip(1).any(is_name) {
            lines.pop_front();
        }
        Ok(Self::Keys { doubt: None, is_certain: false })
    }

    pub(super) fn read(&mut self, line: u64, text: Vec<u8>, requests: &mut VecDeque<Request>) -> Result<(), String> {
        match self {
            Self::Keys { doubt, is_certain } => {
                let tail = text.iter().rposition(|byte| b"\t,".contains(byte)).map(|at| text[at + 1..].trim_ascii());
                if !*is_certain && tail.and_then(number).is_some() {
                    doubt.get_or_insert(line);
                }
                requests.push_back(Request { key: key_of(&text), size: None, is_read: true });
            }
            Self::Table(table) => requests.extend(table.read(line, &text)?),
            Self::Monitor => requests.extend(monitor::read(&text)?),
        }
        Ok(())
    }

    pub(super) fn warning(&self) -> Option<String> {
        match self {
            Self::Keys { doubt, .. } => doubt.map(|line| {
                format!("line {line} was read as one key, but may be a key and a size; --layout settles that")
            }),
            Self::Table(table) => table.warning(),
            Self::Monitor => None,
        }
    }
}

/// The whole line, without any quotes around it.
fn key_of(line: &[u8]) -> Vec<u8> {
    let line = line.trim_ascii();
    let quoted = line.starts_with(b"\"").then(|| split(line, b',').ok()).flatten();
    quoted.filter(|fields| fields.len() == 1).and_then(|mut fields| fields.pop()).unwrap_or_else(|| line.into())
}

/// Whether the lines are a table with this separator, rather than keys that happen to hold it.
fn separates(separator: u8, lines: &VecDeque<Line>, has_columns: bool) -> bool {
    let rows: Vec<Vec<Vec<u8>>> = lines.iter().filter_map(|(_, line)| split(line, separator).ok()).collect();
    let wide: Vec<&Vec<Vec<u8>>> = rows.iter().filter(|row| row.len() > 1).collect();
    let is_most = |count: usize| count * 2 > lines.len();
    let is_even = is_most(wide.len()) && wide.len() == rows.len() && wide.iter().all(|row| row.len() == wide[0].len());
    if separator == b' ' {
        let is_numeric = |row: &&Vec<Vec<u8>>| row.iter().all(|field| number(field).is_some());
        return is_even && (has_columns || wide.iter().skip(usize::from(is_header(wide[0]))).all(is_numeric));
    }
    let sized = wide.iter().filter(|row| row.len() == 2 && number(&row[1]).or(scientific(&row[1])).is_some()).count();
    let has_header = wide.first().is_some_and(|row| is_header(row));
    is_even || is_most(sized) || has_header || has_columns && !wide.is_empty()
}
