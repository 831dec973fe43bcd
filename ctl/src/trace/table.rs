//! Rows of fields, with or without a header.

use std::collections::VecDeque;

use super::fields::{number, scientific, split};
use super::{Hints, Line, Request, TraceError, quote};

/// The names that a header may use, without case or punctuation. The likeliest come first.
const KEY_NAMES: &str =
    "key keys cachekey keyhash keyid objid objectid object item itemid url uri path lba block id name";
const SIZE_NAMES: &str = "size valuesize objsize objectsize sizebytes bytes length len contentlength";
const OPERATION_NAMES: &str = "op operation command cmd method";
const TIME_NAMES: &str = "time timestamp ts date datetime";
/// Operations that are not reads. Any other counts as one.
const WRITES: &str =
    "set setex psetex add put post patch replace cas append prepend incr decr write w del delete remove";

/// Seconds since 1970 in 2001, which few keys that only rise are above.
const EARLIEST_TIME: f64 = 1e9;

pub(super) struct Table {
    separator: u8,
    key: usize,
    size: Option<usize>,
    operation: Option<usize>,
    /// The most fields that a row may have.
    width: usize,
    header: Option<Vec<Vec<u8>>>,
    /// The first row with a size, and the first without.
    first_sized: Option<u64>,
    first_bare: Option<u64>,
    /// The last row, if it looks like a sum.
    total: Option<u64>,
}

impl Table {
    /// Takes the header, if there is one, off the lines.
    pub(super) fn new(separator: u8, lines: &mut VecDeque<Line>, hints: &Hints) -> Result<Self, TraceError> {
        let rows: Vec<Vec<Vec<u8>>> =
            lines.iter().map(|(_, line)| split(line, separator).unwrap_or_default()).collect();
        let (first, rest) = rows.split_first().map_or((&[][..], &[][..]), |(first, rest)| (first, rest));
        let error = |problem: String| TraceError { line: lines.front().map_or(1, |line| line.0), problem };
        let is_numeric = |column: usize| rest.iter().any(|row| row.get(column).and_then(|it| number(it)).is_some());
        let is_word = |field: &[u8]| field.first().is_some_and(|byte| !byte.is_ascii_digit() && *byte != b'-');
        let is_hinted = [&hints.key_column, &hints.size_column].into_iter().flatten().any(|it| is_word(it.as_bytes()));
        let is_titled = first.iter().enumerate().skip(1).any(|(column, field)| is_word(field) && is_numeric(column));
        let header = (is_header(first) || is_hinted || is_titled).then_some(first);
        let named = |names: &str| find(header?, names);
        let hinted = |hint: &Option<String>| {
            let Some(hint) = hint else { return Ok(None) };
            let column =
                hint.parse::<usize>().ok().map_or_else(|| named(&plain(hint.as_bytes())), |n| n.checked_sub(1));
            let missing = || error(format!("there is no column {}", quote(hint.as_bytes())));
            column.filter(|&column| column < first.len()).map(Some).ok_or_else(missing)
        };
        let (mut key, mut size) = (hinted(&hints.key_column)?.or(named(KEY_NAMES)), hinted(&hints.size_column)?);
        size = size.or(named(SIZE_NAMES));
        let has_times = named(TIME_NAMES).is_some() || begin_with_times(&rows);
        let has_sizes = size == Some(1) || is_numeric(1) || first.get(1).is_none_or(|it| number(it).is_some());
        if key.is_none() && first.len() <= 2 && has_sizes && !has_times {
            (key, size) = (Some(0), Some(1));
        }
        let key = key.ok_or_else(|| {
            let columns = first.len();
            error(format!(
                "which of its {columns} columns is the key? Give --key-column, or --layout keys for whole lines"
            ))
        })?;
        let (operation, width) = (named(OPERATION_NAMES), first.len().max(2));
        let header = header.map(<[_]>::to_vec);
        lines.pop_front_if(|_| header.is_some());
        Ok(Self { separator, key, size, operation, width, header, first_sized: None, first_bare: None, total: None })
    }

    /// `None` for the header again, as files that are joined have it.
    pub(super) fn read(&mut self, line: u64, text: &[u8]) -> Result<Option<Request>, String> {
        let mut row = split(text, self.separator)?;
        if row.is_empty() || self.header.as_ref() == Some(&row) {
            return Ok(None);
        }
        if row.len() > self.width {
            let (text, fields, width) = (quote(text), row.len(), self.width);
            return Err(format!("{text} has {fields} fields, and not {width}; quote a field that holds the separator"));
        }
        let field = |column: Option<usize>| row.get(column?).filter(|field| !field.is_empty());
        let not_a_size = |field: &[u8]| format!("{} is not a whole number of bytes", quote(field));
        let size = field(self.size)
            .map(|field| number(field).or(scientific(field)).ok_or_else(|| not_a_size(field)))
            .transpose()?;
        let is_read = field(self.operation).is_none_or(|word| find(std::slice::from_ref(word), WRITES).is_none());
        let key = row.get_mut(self.key).map(std::mem::take).filter(|key| !key.is_empty());
        let key = key.ok_or_else(|| format!("{} has no key in column {}", quote(text), self.key + 1))?;
        self.total = key.eq_ignore_ascii_case(b"total").then_some(line);
        // Under a header, an empty field is a size that is not known.
        if size.is_some() || self.header.is_none() || !text.contains(&self.separator) {
            if size.is_some() { &mut self.first_sized } else { &mut self.first_bare }.get_or_insert(line);
        }
        Ok(Some(Request { key, size: size.map(|size| size.try_into().unwrap_or(usize::MAX)), is_read }))
    }

    /// Rows may differ in form, but that is also how a title or a total would show.
    pub(super) fn warning(&self) -> Option<String> {
        let mixed =
            |(sized, bare)| format!("line {sized} has a size and line {bare} has none; check that both are requests");
        let total = |line| format!("line {line} was read as a request, but may be a total");
        self.first_sized.zip(self.first_bare).map(mixed).or(self.total.map(total))
    }
}

pub(super) fn is_header(row: &[Vec<u8>]) -> bool {
    let is_named = find(row, KEY_NAMES).is_some() || row.len() > 1 && find(row, SIZE_NAMES).is_some();
    is_named && row.iter().all(|field| number(field).is_none())
}

/// The column that has the first of these names.
fn find(row: &[Vec<u8>], names: &str) -> Option<usize> {
    let row: Vec<String> = row.iter().map(|field| plain(field)).collect();
    names.split(' ').find_map(|name| row.iter().position(|field| field == name))
}

fn plain(field: &[u8]) -> String {
    String::from_utf8_lossy(field).to_lowercase().replace([' ', '_', '-', '#', '(', ')', '\u{a0}'], "")
}

/// Whether the first column looks like the times of the requests.
fn begin_with_times(rows: &[Vec<Vec<u8>>]) -> bool {
    let firsts = rows.iter().filter_map(|row| str::from_utf8(row.first()?).ok());
    let is_date =
        |text: &str| text.get(..10).is_some_and(|day| humantime::parse_rfc3339(&format!("{day}T00:00:00Z")).is_ok());
    let is_time = |text: &str| is_date(text) || text.parse::<f64>().is_ok_and(|time| time >= EARLIEST_TIME);
    rows.len() > 2 && firsts.clone().all(is_time) && firsts.is_sorted()
}
