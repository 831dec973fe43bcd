//! Reads small text files, such as settings, in the encodings in which editors save them.

use std::io::Read;
use std::path::Path;

use encoding_rs_io::DecodeReaderBytesBuilder;
use toml::Table;

const MAX_FILE_BYTES: u64 = 1 << 20;

/// Reads a file in UTF-8, or in UTF-16 with a byte-order mark, with any line ends. No error quotes the file's contents.
pub fn read(path: &Path) -> Result<String, String> {
    decode(std::fs::File::open(path).map_err(|error| format!("cannot read it: {error}"))?)
}

pub fn decode(input: impl Read) -> Result<String, String> {
    let mut text = String::new();
    let mut decoded =
        DecodeReaderBytesBuilder::new().strip_bom(true).utf8_passthru(true).build(input).take(MAX_FILE_BYTES + 1);
    decoded.read_to_string(&mut text).map_err(|error| format!("cannot read it as UTF-8 or UTF-16: {error}"))?;
    if text.len() as u64 > MAX_FILE_BYTES {
        return Err("it is over the limit of 1 MiB".into());
    }
    if text.contains('\0') {
        return Err("it looks like UTF-16 without a byte-order mark; save it as UTF-8".into());
    }
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

pub fn toml(text: &str) -> Result<Table, String> {
    text.parse().map_err(|error: toml::de::Error| {
        let before = text.bytes().take(error.span().map_or(0, |span| span.start));
        format!("line {}: {}", before.filter(|&byte| byte == b'\n').count() + 1, error.message())
    })
}

pub fn unknown_setting<'a>(name: &str, known: impl Iterator<Item = &'a str>) -> String {
    let known: Vec<&str> = known.collect();
    match known.iter().map(|known| (strsim::levenshtein(known, name), known)).min() {
        Some((distance, nearest)) if 2 * distance <= name.len() => {
            format!("unknown setting {name:?}; the nearest is {nearest:?}")
        }
        _ => format!("unknown setting {name:?}; there are {}", known.join(", ")),
    }
}
