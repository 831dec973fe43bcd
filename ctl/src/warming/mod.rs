//! Reads a file for `cachectl warm`: a key on each line, or rows of key, value and TTL.

mod quotes;

use std::io::{BufRead, BufReader, Cursor, Read};
use std::time::Duration;

use self::quotes::StrictQuotes;
use crate::trace::{Lines, text};

/// The format is told from the first line, if it ends within this much.
const HEAD_BYTES: u64 = 64 << 10;
const NAMES: [&str; 3] = ["key", "value", "ttl"];

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Format {
    /// A key on each line, and nothing else
    Keys,
    Csv,
    Tsv,
}

#[derive(Debug, PartialEq)]
pub(crate) struct Row {
    pub(crate) key: Vec<u8>,
    pub(crate) value: Option<Vec<u8>>,
    pub(crate) ttl: Option<Duration>,
}

/// An error names its line.
pub(crate) type Rows<'a> = Box<dyn Iterator<Item = Result<Row, String>> + 'a>;

/// Where each field is.
#[derive(PartialEq)]
struct Columns {
    key: usize,
    value: Option<usize>,
    ttl: Option<usize>,
    count: usize,
    /// The header has a space before `value`, so one before a value is not part of it.
    is_spaced: bool,
}

/// `name` is the file's, for its extension.
pub(crate) fn read<'a>(input: impl Read + 'a, name: &str, format: Option<Format>) -> Result<Rows<'a>, String> {
    let (mut input, mut head) = (text(input).map_err(|error| error.to_string())?, Vec::new());
    input.by_ref().take(HEAD_BYTES).read_to_end(&mut head).map_err(|error| error.to_string())?;
    // Spreadsheets name the separator on a line of its own.
    let declared: Option<u8> = match head[..] {
        [b's', b'e', b'p', b'=', separator, b'\r' | b'\n', ..] => Some(separator),
        _ => None,
    };
    head.drain(..declared.map_or(0, |_| "sep=;".len()));
    let first =
        head.split(|byte| b"\r\n".contains(byte)).find(|line| !line.trim_ascii().is_empty()).unwrap_or_default();
    let separator = match format {
        Some(Format::Keys) => None,
        Some(Format::Csv) => Some(b','),
        Some(Format::Tsv) => Some(b'\t'),
        None if declared.is_some() => declared,
        None => guess_separator(first, &name.to_lowercase())?,
    };
    let input = BufReader::new(Cursor::new(head).chain(input));
    Ok(match separator {
        Some(b'\t') => Box::new(table(input, b'\t')),
        Some(separator) => Box::new(table(StrictQuotes::new(input, separator), separator)),
        None => Box::new(keys(input)),
    })
}

/// A key may have a comma in it, so a comma alone decides nothing.
fn guess_separator(line: &[u8], name: &str) -> Result<Option<u8>, String> {
    let present = || b"\t,;".iter().copied().filter(|separator| line.contains(separator));
    let has_header = |&separator: &u8| Columns::named(line.split(|&byte| byte == separator)) != Ok(None);
    if present().eq(*b",;") && !present().any(|separator| has_header(&separator)) && !line.contains(&b'"') {
        return Err("its first line has both a comma and a semicolon; add a header, such as key;value".into());
    }
    match present().find(has_header).or(present().next()) {
        Some(separator) if separator == b'\t' || has_header(&separator) || name.contains(".csv") => Ok(Some(separator)),
        None if name.contains(".csv") => Ok(Some(b',')),
        Some(b',') => Err(
            "its first line has a comma; give --format csv if that separates a key from its value, or --format keys"
                .into(),
        ),
        _ if line.starts_with(b"{\"") || line.starts_with(b"[{") || line == b"[" => {
            Err("it looks like JSON; give CSV or TSV, or --format keys if these are keys".into())
        }
        _ => Ok(None),
    }
}

fn keys(input: impl BufRead) -> impl Iterator<Item = Result<Row, String>> {
    let mut lines = Lines::new(input);
    let all = std::iter::from_fn(move || {
        let key = lines.next().map(|line| line.map(|line| line.trim_ascii().to_vec())).transpose()?;
        Some(key.map_err(|error| format!("line {}: {error}", lines.number())))
    });
    all.filter(|key| !key.as_ref().is_ok_and(Vec::is_empty))
        .map(|key| key.map(|key| Row { key, value: None, ttl: None }))
}

fn table(input: impl Read, separator: u8) -> impl Iterator<Item = Result<Row, String>> {
    let mut reader = csv::ReaderBuilder::new();
    // A value in TSV, such as JSON text, may start with a quote of its own.
    reader.delimiter(separator).has_headers(false).flexible(true).quoting(separator != b'\t');
    let mut columns: Option<Columns> = None;
    reader.from_reader(input).into_byte_records().filter_map(move |record| {
        let record = match record {
            Ok(record) if record.iter().all(|field| field.trim_ascii().is_empty()) => return None,
            Ok(record) => record,
            Err(error) => return Some(Err(error.to_string())),
        };
        let line = record.position().map_or(0, csv::Position::line);
        let at_line = |why: String| format!("line {line}: {why}");
        if columns.is_none()
            && let Some(header) = Columns::named(record.iter()).transpose()
        {
            return header.map(|header| columns = Some(header)).err().map(at_line).map(Err);
        }
        let has_value = record.len() > 1;
        let (value, count) = if has_value { (Some(1), 3) } else { (None, 1) };
        let unnamed = || Columns { key: 0, value, ttl: Some(2), count, is_spaced: false };
        Some(columns.get_or_insert_with(unnamed).row(&record).map_err(at_line))
    })
}

impl Columns {
    /// `None` if these are no header.
    fn named<'a>(fields: impl Iterator<Item = &'a [u8]>) -> Result<Option<Self>, String> {
        let fields: Vec<&[u8]> = fields.collect();
        let names: Vec<String> =
            fields.iter().map(|it| String::from_utf8_lossy(it).trim().trim_matches('"').to_lowercase()).collect();
        let [key, value, ttl] = NAMES.map(|wanted| names.iter().position(|name| name == wanted));
        let is_known = names.iter().all(|name| name.is_empty() || NAMES.contains(&name.as_str()));
        let is_spaced = value.is_some_and(|at| fields[at].starts_with(b" "));
        match (key, value, &*names[0]) {
            (Some(key), ..) if is_known => Ok(Some(Self { key, value, ttl, count: names.len(), is_spaced })),
            (Some(0), ..) | (Some(_), Some(_), _) | (_, Some(_), "" | "id" | "name") => {
                Err("a header may have only the columns key, value and ttl; rename or remove the others".into())
            }
            _ => Ok(None),
        }
    }

    fn row(&self, record: &csv::ByteRecord) -> Result<Row, String> {
        if record.iter().skip(self.count).any(|field| !field.is_empty()) {
            return Err(format!(
                "it has too many fields for {}; quote a value that has a separator in it",
                if self.value.is_some() { "its columns" } else { "a list of keys" }
            ));
        }
        let key = record.get(self.key).map(<[u8]>::trim_ascii).filter(|key| !key.is_empty()).ok_or("it has no key")?;
        let value = self.value.map(|at| record.get(at).ok_or("it has no value")).transpose()?;
        let value = value.map(|value| value.strip_prefix(b" ").filter(|_| self.is_spaced).unwrap_or(value).to_vec());
        let ttl = self.ttl.and_then(|at| record.get(at)).map(|text| ttl(String::from_utf8_lossy(text).trim()));
        Ok(Row { key: key.into(), value, ttl: ttl.transpose()?.flatten() })
    }
}

fn ttl(text: &str) -> Result<Option<Duration>, String> {
    if ["", "-1"].contains(&text) {
        return Ok(None);
    }
    let seconds = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    let ttl = seconds.or_else(|| humantime::parse_duration(text).ok()).filter(|ttl| ttl.as_millis() > 0);
    ttl.map(Some).ok_or(
        "its TTL is not a number of seconds or a duration such as 10m; quote a value that has a separator in it".into(),
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rows(name: &str, text: &str) -> Result<Vec<Row>, String> {
        read(text.as_bytes(), name, None)?.collect()
    }

    #[test]
    fn the_same_rows_come_of_each_way_to_write_them() {
        let row = |key: &str, value: &str, ttl| Row { key: key.into(), value: Some(value.into()), ttl };
        for (name, text) in [
            ("a.csv", "a,\"1,\"\"2\",60\n\nb,\n"),
            ("-", "\u{feff}TTL,Value,Key\r\n1m,\"1,\"\"2\",a\r\n,,b\r\n,,\r\n"),
            ("-", "key;value;ttl\na;1,\"2;60.0\nb;;-1"),
            ("-", "sep=|\r\nkey| value| ttl\r\na| 1,\"2| 60\r\nb| \r\n"),
            ("a.txt", "a\t1,\"2\t60\nb\t\n"),
        ] {
            assert_eq!(
                rows(name, text),
                Ok(vec![row("a", "1,\"2", Some(Duration::from_secs(60))), row("b", "", None)])
            );
        }
    }

    #[test]
    fn what_is_unclear_is_refused_with_its_line() {
        for (name, text, cause) in [
            ("a.txt", "a,b\n", "--format"),
            ("a.csv", "a,1\nb\n", "line 2: it has no value"),
            ("a.csv", "a,1\nb,hello, world\n", "line 2: its TTL"),
            ("a.csv", "key,value\na,1,2\n", "line 2: it has too many fields for its columns"),
            ("a.csv", "a\nb,2\n", "line 2: it has too many fields for a list of keys"),
            ("a.csv", "a,1\nb,\"open\nc,3\n", "line 2: a quote is not closed"),
            ("a.csv", "a,\"x\" and more\n", "line 1: text follows"),
            ("a.csv", "key,value,ttl_ms\n", "line 1: a header"),
            ("a.csv", "id,value\n", "line 1: a header"),
            ("a.csv", "a;1,5\n", "semicolon"),
        ] {
            assert!(rows(name, text).is_err_and(|why| why.contains(cause)), "{text}");
        }
    }
}
