//! Keeps users' text from acting on a terminal.

use std::fmt::Write;

/// One line of inert text. Control characters and bytes that are not UTF-8 are written as in a Rust string.
pub(crate) fn escape(bytes: impl AsRef<[u8]>) -> String {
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

/// Escapes what JSON allows in a string but a terminal acts on. The document's meaning stays the same.
pub(super) fn escape_json(json: &str) -> String {
    let mut text = String::with_capacity(json.len());
    for character in json.chars() {
        if character != '\n' && is_active(character) {
            let _ = write!(text, "\\u{:04x}", u32::from(character));
        } else {
            text.push(character);
        }
    }
    text
}

/// Controls, line separators, and the marks that reorder the text around them.
fn is_active(character: char) -> bool {
    character.is_control() || matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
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

    #[test]
    fn json_keeps_its_meaning_and_loses_its_controls() {
        let every_character: String = ('\0'..='\u{2100}').collect();
        let json = escape_json(&serde_json::to_string(&every_character).unwrap());
        assert!(!json.contains(is_active));
        assert_eq!(serde_json::from_str::<String>(&json).unwrap(), every_character);
    }
}
