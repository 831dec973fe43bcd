//! A serde value as bytes: JSON, except that a byte string is itself and `None` is "not found".

use std::cell::Cell;
use std::io;

use bytes::Bytes;
use serde::de::{DeserializeOwned, Visitor};
use serde::{Deserializer, Serialize};
use serde_json::ser::{CompactFormatter, Formatter};

use crate::{Error, Result};

/// `None` says that the source does not have the key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Plain(pub(crate) Option<Bytes>);

impl Plain {
    pub(crate) fn encode<T: Serialize + ?Sized>(value: &T) -> Result<Self> {
        let (mut bytes, is_null) = (Vec::new(), Cell::new(false));
        let formatter = Outermost { is_inside: false, is_null: &is_null };
        let written = value.serialize(&mut serde_json::Serializer::with_formatter(&mut bytes, formatter));
        written.map_err(|error| Error::Encoding(format!("the value cannot be stored: {error}")))?;
        Ok(Self((!is_null.get()).then(|| bytes.into())))
    }

    pub(crate) fn decode<T: DeserializeOwned>(&self) -> Result<T> {
        let value = self.0.as_deref().map_or_else(|| serde_json::from_str("null"), |it| T::deserialize(Reader(it)));
        // The message of a mismatch quotes the value, which may be a secret.
        value.map_err(|error| {
            let (name, column) = (std::any::type_name::<T>(), error.column());
            Error::Encoding(format!("the stored value is not a {name}, as found at byte {column}"))
        })
    }

    pub(crate) fn is_found(&self) -> bool {
        self.0.is_some()
    }
}

/// Treats null and bytes specially if they are the whole value.
struct Outermost<'a> {
    is_inside: bool,
    is_null: &'a Cell<bool>,
}

impl Formatter for Outermost<'_> {
    fn write_null<W: io::Write + ?Sized>(&mut self, writer: &mut W) -> io::Result<()> {
        self.is_null.set(!self.is_inside);
        CompactFormatter.write_null(writer)
    }

    fn write_byte_array<W: io::Write + ?Sized>(&mut self, writer: &mut W, bytes: &[u8]) -> io::Result<()> {
        if self.is_inside { CompactFormatter.write_byte_array(writer, bytes) } else { writer.write_all(bytes) }
    }

    fn begin_array<W: io::Write + ?Sized>(&mut self, writer: &mut W) -> io::Result<()> {
        self.is_inside = true;
        CompactFormatter.begin_array(writer)
    }

    fn begin_object<W: io::Write + ?Sized>(&mut self, writer: &mut W) -> io::Result<()> {
        self.is_inside = true;
        CompactFormatter.begin_object(writer)
    }
}

struct Reader<'a>(&'a [u8]);

macro_rules! as_json {
    ($($method:ident($($arg:ident: $type:ty),*))*) => {$(
        fn $method<V: Visitor<'de>>(self, $($arg: $type,)* visitor: V) -> serde_json::Result<V::Value> {
            let mut json = serde_json::Deserializer::from_slice(self.0);
            json.$method($($arg,)* visitor).and_then(|value| json.end().map(|()| value))
        }
    )*};
}

type Names = &'static [&'static str];

impl<'de> Deserializer<'de> for Reader<'de> {
    type Error = serde_json::Error;

    as_json! {
        deserialize_any() deserialize_bool() deserialize_char() deserialize_f32() deserialize_f64()
        deserialize_i8() deserialize_i16() deserialize_i32() deserialize_i64() deserialize_i128()
        deserialize_u8() deserialize_u16() deserialize_u32() deserialize_u64() deserialize_u128()
        deserialize_unit() deserialize_unit_struct(name: &'static str) deserialize_identifier() deserialize_ignored_any()
        deserialize_seq() deserialize_tuple(len: usize) deserialize_tuple_struct(name: &'static str, len: usize)
        deserialize_map() deserialize_struct(name: &'static str, fields: Names)
        deserialize_enum(name: &'static str, variants: Names)
    }

    /// Text that a Redis client has stored has no quotes.
    fn deserialize_str<V: Visitor<'de>>(self, visitor: V) -> serde_json::Result<V::Value> {
        match str::from_utf8(self.0) {
            Ok(text) if !text.starts_with('"') => visitor.visit_borrowed_str(text),
            _ => self.deserialize_any(visitor),
        }
    }

    fn deserialize_string<V: Visitor<'de>>(self, visitor: V) -> serde_json::Result<V::Value> {
        self.deserialize_str(visitor)
    }

    fn deserialize_bytes<V: Visitor<'de>>(self, visitor: V) -> serde_json::Result<V::Value> {
        visitor.visit_borrowed_bytes(self.0)
    }

    fn deserialize_byte_buf<V: Visitor<'de>>(self, visitor: V) -> serde_json::Result<V::Value> {
        self.deserialize_bytes(visitor)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> serde_json::Result<V::Value> {
        visitor.visit_some(self)
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, _: &'static str, visitor: V) -> serde_json::Result<V::Value> {
        visitor.visit_newtype_struct(self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn stored<T: Serialize + DeserializeOwned + PartialEq + std::fmt::Debug>(value: T) -> Option<Bytes> {
        let plain = Plain::encode(&value).unwrap();
        assert_eq!(plain.decode::<T>(), Ok(value));
        plain.0
    }

    #[test]
    fn only_outermost_bytes_and_null_are_not_json() {
        assert_eq!(stored(Some(Bytes::from("null"))).unwrap(), "null");
        assert_eq!(stored(None::<Bytes>), None);
        assert_eq!(stored((Bytes::from("a"), None::<u8>)).unwrap(), "[[97],null]");
        assert_eq!(stored(String::from("\"Ada\"")).unwrap(), r#""\"Ada\"""#);
        assert_eq!(stored(serde_json::json!({"id": 7, "name": null})).unwrap(), r#"{"id":7,"name":null}"#);
        assert_eq!(stored(1.0715660391465826e-75).unwrap(), "1.0715660391465826e-75");
    }

    #[test]
    fn bare_text_is_a_string_and_a_mismatch_does_not_quote_the_value() {
        let plain = Plain(Some("secret".into()));
        assert_eq!(plain.decode::<String>().unwrap(), "secret");
        assert!(!plain.decode::<u64>().unwrap_err().to_string().contains("secret"));
    }
}
