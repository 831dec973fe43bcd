//! Undoes the compression and the encoding that a file's first bytes declare.

use std::io::{self, Cursor, Read};

use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;

const HEAD_BYTES: u64 = 10;
const GZIP_MAGIC: &[u8] = b"\x1f\x8b";
/// Formats that are named in an error, with a program that unpacks each to standard output.
const OTHER_FORMATS: [(&[u8], &str); 4] = [
    (b"\x28\xb5\x2f\xfd", "zstd -dc"),
    (b"\xfd7zXZ\0", "xz -dc"),
    (b"BZh91AY&SY", "bzip2 -dc"),
    (b"PK\x03\x04", "unzip -p"),
];

/// UTF-16 becomes UTF-8. Other bytes stay as they are, so keys in any code page remain distinct.
pub(super) fn text<'a>(input: impl Read + 'a) -> io::Result<Box<dyn Read + 'a>> {
    let (head, input) = peek(input)?;
    if let Some((_, program)) = OTHER_FORMATS.iter().find(|(magic, _)| head.starts_with(magic)) {
        return Err(io::Error::other(format!("this is neither text nor gzip; pipe it in from `{program}`")));
    }
    let plain: Box<dyn Read> =
        if head.starts_with(GZIP_MAGIC) { Box::new(MultiGzDecoder::new(input)) } else { Box::new(input) };
    let (head, plain) = peek(plain)?;
    Ok(match head[..] {
        // The decoder overlooks a UTF-16 mark that nothing follows.
        [0xff, 0xfe] | [0xfe, 0xff] => Box::new(io::empty()),
        _ => Box::new(DecodeReaderBytesBuilder::new().utf8_passthru(true).build(plain)),
    })
}

/// The first bytes, and a reader that starts with them again.
fn peek(mut input: impl Read) -> io::Result<(Vec<u8>, impl Read)> {
    let mut head = Vec::new();
    input.by_ref().take(HEAD_BYTES).read_to_end(&mut head)?;
    Ok((head.clone(), Cursor::new(head).chain(input)))
}
