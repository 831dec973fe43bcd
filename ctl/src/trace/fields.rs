//! Splits a line into fields. One may be quoted as in CSV, and spaces around it do not count.

use super::quote;

/// Empty fields at the end are left out. An error says what is wrong and how to mend it.
pub(super) fn split(line: &[u8], separator: u8) -> Result<Vec<Vec<u8>>, String> {
    let (mut fields, mut rest) = (Vec::new(), Some(line));
    while let Some(text) = rest.map(without_spaces) {
        let field;
        (field, rest) = match text.strip_prefix(b"\"") {
            Some(inside) => quoted(inside, separator).ok_or_else(|| {
                format!("{} is not a whole quoted field; close the quote, and follow it with a separator", quote(text))
            })?,
            None => {
                let mut parts = text.splitn(2, |&byte| byte == separator);
                (parts.next().unwrap_or_default().trim_ascii().to_vec(), parts.next())
            }
        };
        fields.push(field);
    }
    while fields.pop_if(|field| field.is_empty()).is_some() {}
    Ok(fields)
}

/// A whole number, which data frames write with `.0` in a column that has gaps.
pub(super) fn number(field: &[u8]) -> Option<u64> {
    str::from_utf8(field.strip_suffix(b".0").unwrap_or(field)).ok()?.parse().ok()
}

/// A size as a spreadsheet may write it, such as `1.2E+06`.
pub(super) fn scientific(field: &[u8]) -> Option<u64> {
    let text = str::from_utf8(field).ok().filter(|text| text.contains("E+") || text.contains("e+"))?;
    text.parse::<f64>().ok().filter(|size| *size >= 0.0).map(|size| size.round() as u64)
}

fn without_spaces(text: &[u8]) -> &[u8] {
    &text[text.iter().take_while(|&&byte| byte == b' ').count()..]
}

/// The field, and what follows its separator.
fn quoted(mut text: &[u8], separator: u8) -> Option<(Vec<u8>, Option<&[u8]>)> {
    let mut field = Vec::new();
    loop {
        text = match text {
            [b'"', b'"', rest @ ..] => {
                field.push(b'"');
                rest
            }
            [b'"', rest @ ..] if rest.trim_ascii().is_empty() => return Some((field, None)),
            [b'"', rest @ ..] => {
                let rest = if separator == b' ' { rest } else { without_spaces(rest) };
                return Some((field, Some(rest.strip_prefix(&[separator])?)));
            }
            [byte, rest @ ..] => {
                field.push(*byte);
                rest
            }
            [] => return None,
        };
    }
}
