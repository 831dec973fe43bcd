//! Reads one line: `key` or `key,size`. A field may be quoted as in CSV, and spaces around it do not count.

use ringcache_proto::size;

use super::Request;
use crate::output::escape;
use crate::parse::MAX_VALUE_BYTES;

/// Stripped from every line, since files that are joined keep their marks.
const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();
const QUOTED_BYTES: usize = 40;

/// `None` for a blank line. An error says what is wrong and how to mend it.
pub(super) fn parse(line: &[u8]) -> Result<Option<Request>, String> {
    let line = line.strip_prefix(BYTE_ORDER_MARK).unwrap_or(line).trim_ascii();
    if line.iter().any(|&byte| byte.is_ascii_control() && byte != b'\t') {
        return Err("it has control characters; save the trace as UTF-8, or as UTF-16 with a byte-order mark".into());
    }
    let (key, rest) = field(line)?;
    let (size, rest) = field(rest)?;
    if rest.iter().any(|byte| !b", \t".contains(byte)) {
        return Err(format!("{} has more than two fields; write key or key,size", quote(line)));
    }
    match (key.is_empty(), size.is_empty()) {
        (true, true) => Ok(None),
        (true, false) => Err(format!("{} has no key; write key or key,size", quote(line))),
        (false, true) => Ok(Some(Request { key, size: None })),
        (false, false) => Ok(Some(Request { key, size: Some(bytes(&size)?) })),
    }
}

/// The first field, and what follows its comma.
fn field(text: &[u8]) -> Result<(Vec<u8>, &[u8]), String> {
    let text = text.trim_ascii_start();
    if let Some(inside) = text.strip_prefix(b"\"") {
        return quoted_field(inside).ok_or_else(|| {
            format!("{} is not a whole quoted field; close the quote, and follow it with a comma", quote(text))
        });
    }
    let mut parts = text.splitn(2, |&byte| byte == b',');
    let (field, rest) = (parts.next().unwrap_or_default().trim_ascii_end(), parts.next());
    if rest.is_none() && ends_like_a_size(field) {
        return Err(format!("{} may be a key and a size; put a comma between them, or quote the key", quote(field)));
    }
    Ok((field.to_vec(), rest.unwrap_or_default()))
}

fn quoted_field(mut text: &[u8]) -> Option<(Vec<u8>, &[u8])> {
    let mut field = Vec::new();
    loop {
        text = match text {
            [b'"', b'"', rest @ ..] => {
                field.push(b'"');
                rest
            }
            [b'"', rest @ ..] => {
                let rest = rest.trim_ascii_start();
                return Some((field, if rest.is_empty() { rest } else { rest.strip_prefix(b",")? }));
            }
            [byte, rest @ ..] => {
                field.push(*byte);
                rest
            }
            [] => return None,
        };
    }
}

/// Whether this could be two columns with another separator, which would silently pass for one key.
fn ends_like_a_size(field: &[u8]) -> bool {
    let separator = field.iter().rposition(|byte| b"\t;".contains(byte));
    let last = separator.map(|separator| field[separator + 1..].trim_ascii());
    last.is_some_and(|last| !last.is_empty() && last.iter().all(u8::is_ascii_digit))
}

fn bytes(field: &[u8]) -> Result<usize, String> {
    // Data frames write a column with gaps as decimals.
    let whole = field.strip_suffix(b".0").unwrap_or(field);
    match str::from_utf8(whole).ok().and_then(|digits| digits.parse::<u64>().ok()) {
        Some(bytes) if bytes <= MAX_VALUE_BYTES as u64 => Ok(bytes as usize),
        Some(bytes) => Err(format!("a size of {bytes} is over the limit of {}", size::format(MAX_VALUE_BYTES as u64))),
        None => Err(format!(
            "{} is not a whole number of bytes; remove a header line, and quote a key that has a comma",
            quote(field)
        )),
    }
}

fn quote(text: &[u8]) -> String {
    let ellipsis = if text.len() > QUOTED_BYTES { "..." } else { "" };
    format!("'{}{ellipsis}'", escape(&text[..text.len().min(QUOTED_BYTES)]))
}
