//! Keeps users' text in JSON from acting on a terminal.

use std::fmt::Write;

use ringcache_proto::text::is_active;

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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn json_keeps_its_meaning_and_loses_its_controls() {
        let every_character: String = ('\0'..='\u{2100}').collect();
        let json = escape_json(&serde_json::to_string(&every_character).unwrap());
        assert!(!json.contains(is_active));
        assert_eq!(serde_json::from_str::<String>(&json).unwrap(), every_character);
    }
}
