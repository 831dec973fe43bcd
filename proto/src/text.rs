//! Bytes as people read and type them. Shared by the node and `cachectl`.

use std::ops::Range;

/// One line of inert text. Control characters and bytes that are not UTF-8 are written as in a Rust string.
pub fn escape(bytes: impl AsRef<[u8]>) -> String {
    let mut text = String::new();
    for chunk in bytes.as_ref().utf8_chunks() {
        for character in chunk.valid().chars() {
            match character {
                _ if !is_active(character) => text.push(character),
                '\0'..='\x7f' => text.extend((character as u8).escape_ascii().map(char::from)),
                _ => text.extend(character.escape_unicode()),
            }
        }
        text.extend(chunk.invalid().escape_ascii().map(char::from));
    }
    text
}

/// Controls, line separators, and the marks that reorder the text around them.
pub fn is_active(character: char) -> bool {
    character.is_control() || matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Splits a line into words, with Redis's quoting. Quotes are undone in place, which only ever shortens a word. `None`
/// if they do not balance.
pub fn split_words(input: &mut [u8], line: Range<usize>) -> Option<Vec<Range<usize>>> {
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_stays_and_controls_do_not() {
        assert_eq!(escape(r#"café 日本 "a\b""#), r#"café 日本 "a\b""#);
        assert_eq!(escape(b"\x1b[2J\r\n\0\x7f\xff\xc3"), r"\x1b[2J\r\n\x00\x7f\xff\xc3");
        assert_eq!(escape("\u{9b}\u{202e}"), r"\u{9b}\u{202e}");
    }
}
