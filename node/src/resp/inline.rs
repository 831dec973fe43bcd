//! Inline commands, as typed into `telnet`: words separated by spaces, with Redis's quoting.

use std::ops::Range;

/// Splits a line into words, undoing quotes in place, which only ever shortens a word. `None` if quotes do not balance.
pub(super) fn split(input: &mut [u8], line: Range<usize>) -> Option<Vec<Range<usize>>> {
    let (mut words, mut read) = (Vec::new(), line.start);
    loop {
        read += input[read..line.end].iter().take_while(|byte| byte.is_ascii_whitespace()).count();
        if read == line.end {
            return Some(words);
        }
        let (start, mut write, mut quote) = (read, read, None);
        loop {
            let (byte, width) = match (quote, &input[read..line.end]) {
                (None, []) => break,
                (None, [byte, ..]) if byte.is_ascii_whitespace() => break,
                (None, [mark @ (b'"' | b'\''), ..]) => {
                    (quote, read) = (Some(*mark), read + 1);
                    continue;
                }
                (Some(_), []) => return None,
                (Some(mark), [byte, rest @ ..]) if *byte == mark => {
                    rest.first().is_none_or(u8::is_ascii_whitespace).then_some(())?;
                    read += 1;
                    break;
                }
                (Some(b'"'), [b'\\', escaped @ ..]) if !escaped.is_empty() => unescape(escaped),
                (Some(b'\''), [b'\\', b'\'', ..]) => (b'\'', 2),
                (_, [byte, ..]) => (*byte, 1),
            };
            input[write] = byte;
            (read, write) = (read + width, write + 1);
        }
        words.push(start..write);
    }
}

/// The byte that the text after a backslash stands for, and the length of the whole escape.
fn unescape(escaped: &[u8]) -> (u8, usize) {
    let digit = |index: usize| escaped.get(index).and_then(|&byte| char::from(byte).to_digit(16));
    match (escaped[0], digit(1).zip(digit(2))) {
        (b'x', Some((high, low))) => ((high * 16 + low) as u8, 4),
        (b'n', _) => (b'\n', 2),
        (b'r', _) => (b'\r', 2),
        (b't', _) => (b'\t', 2),
        (b'b', _) => (0x08, 2),
        (b'a', _) => (0x07, 2),
        (other, _) => (other, 2),
    }
}
