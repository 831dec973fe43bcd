//! The value of one field.
//!
//! A string is stored as it is, so that Redis clients can read it, unless it would pass for something else. Then it is
//! quoted as in JSON.

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Leaf {
    Null,
    EmptyArray,
    EmptyMap,
    /// A number or a boolean, as Rust writes it.
    Literal(String),
    Text(String),
    /// Bytes that are not UTF-8.
    Binary(Vec<u8>),
}

impl Leaf {
    pub(super) fn decode(stored: Vec<u8>) -> Self {
        match String::from_utf8(stored) {
            Ok(text) => Self::special(&text).unwrap_or(Self::Text(text)),
            Err(error) => Self::Binary(error.into_bytes()),
        }
    }

    pub(super) fn encode(self) -> Vec<u8> {
        match self {
            Self::Null => "null".into(),
            Self::EmptyArray => "[]".into(),
            Self::EmptyMap => "{}".into(),
            Self::Text(text) if Self::special(&text).is_some() => serde_json::Value::String(text).to_string().into(),
            Self::Text(text) | Self::Literal(text) => text.into(),
            Self::Binary(bytes) => bytes,
        }
    }

    /// What stored text stands for, unless that is itself.
    fn special(text: &str) -> Option<Self> {
        match text {
            "null" => Some(Self::Null),
            "[]" => Some(Self::EmptyArray),
            "{}" => Some(Self::EmptyMap),
            _ if text.starts_with('"') => serde_json::from_str(text).ok().map(Self::Text),
            _ if matches!(text, "true" | "false") || text.parse::<f64>().is_ok() => Some(Self::Literal(text.into())),
            _ => None,
        }
    }
}
