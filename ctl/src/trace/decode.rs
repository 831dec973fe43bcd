//! Undoes the compression and the encoding that a file's first bytes declare.

use std::io::{self, Cursor, Read};

use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;

const HEAD_BYTES: u64 = 10;
/// Formats that are named in an error, with a program that unpacks each to standard output.
const OTHER_FORMATS: [(&[u8], &str); 3] =
    [(b"\xfd7zXZ\0", "xz -dc"), (b"BZh91AY&SY", "bzip2 -dc"), (b"PK\x03\x04", "unzip -p")];

/// UTF-16 becomes UTF-8. Other bytes stay as they are, so keys in any code page remain distinct.
pub(crate) fn text<'a>(input: impl Read + 'a) -> io::Result<Box<dyn Read + 'a>> {
    let (head, input) = peek(input)?;
    if let Some((_, program)) = OTHER_FORMATS.iter().find(|(magic, _)| head.starts_with(magic)) {
        return Err(io::Error::other(format!("this is not text, gzip or zstd; pipe it in from `{program}`")));
    }
    let plain: Box<dyn Read> = match head[..] {
        [0x1f, 0x8b, ..] => Box::new(MultiGzDecoder::new(input)),
        // Parallel compressors begin with a frame that is to be skipped.
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Box::new(zstd::Decoder::new(input)?),
        _ => Box::new(input),
    };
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
