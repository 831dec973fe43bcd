//! From the fields of a hash back to a serde value.

use std::collections::BTreeMap;
use std::str::FromStr;

use serde::de::value::{Error, MapAccessDeserializer, MapDeserializer, SeqDeserializer};
use serde::de::{Deserializer, Error as _, IntoDeserializer, Visitor};

use super::leaf::Leaf;
use super::path::{MAX_DEPTH, Step, steps};

type Result<T> = std::result::Result<T, Error>;

/// Ends the name of a field that holds a path's deadline, and no data.
const DEADLINE_SUFFIX: &str = r".\ttl";

#[derive(Debug)]
pub(super) enum Tree {
    Leaf(Leaf),
    /// An array if every step is an index. Indexes that are missing leave no gap.
    Branch(BTreeMap<Step, Tree>),
}

impl Tree {
    /// The part that these fields make up, all of which lie under the same `depth` steps. `None` if there are none.
    pub(super) fn assemble(depth: usize, fields: Vec<(impl AsRef<[u8]>, impl Into<Vec<u8>>)>) -> Result<Option<Self>> {
        let mut root: Option<Self> = None;
        for (field, value) in fields {
            let path = str::from_utf8(field.as_ref()).map_err(|_| Error::custom("a field's name is not UTF-8"))?;
            if path.ends_with(DEADLINE_SUFFIX) {
                continue;
            }
            if steps(path).nth(MAX_DEPTH).is_some() {
                return Err(Error::custom(format!("it is nested more than {MAX_DEPTH} deep")));
            }
            let part = steps(path).skip(depth).fold(root.get_or_insert(Self::Leaf(Leaf::Null)), Self::child);
            // An empty container stands beside children that will all expire, and must not hide them.
            if let Self::Leaf(leaf) = part {
                *leaf = Leaf::decode(value.into());
            }
        }
        Ok(root)
    }

    fn parse<T: FromStr>(&self) -> Option<T> {
        if let Self::Leaf(Leaf::Literal(text) | Leaf::Text(text)) = self { text.parse().ok() } else { None }
    }

    fn child(&mut self, step: Step) -> &mut Self {
        match self {
            Self::Branch(children) => children.entry(step).or_insert(Self::Leaf(Leaf::Null)),
            Self::Leaf(_) => {
                *self = Self::Branch(BTreeMap::new());
                self.child(step)
            }
        }
    }
}

fn entries<'de>(children: BTreeMap<Step, Tree>) -> MapDeserializer<'de, impl Iterator<Item = (Tree, Tree)>, Error> {
    let name = |step: Step| match step {
        Step::Index(index) => index.to_string(),
        Step::Name(name) => name,
    };
    MapDeserializer::new(children.into_iter().map(move |(step, child)| (Tree::Leaf(Leaf::Text(name(step))), child)))
}

fn visit_literal<'de, V: Visitor<'de>>(text: String, visitor: V) -> Result<V::Value> {
    if let Ok(flag) = text.parse() {
        visitor.visit_bool(flag)
    } else if let Ok(number) = text.parse() {
        visitor.visit_u64(number)
    } else if let Ok(number) = text.parse() {
        visitor.visit_i64(number)
    } else if let Ok(number) = text.parse() {
        visitor.visit_u128(number)
    } else if let Ok(number) = text.parse() {
        visitor.visit_i128(number)
    } else {
        visitor.visit_f64(text.parse().map_err(Error::custom)?)
    }
}

/// A leaf is parsed as the type that is asked for. That serves a map's keys, which are all text, and fields that other
/// clients wrote without quoting.
macro_rules! parsed {
    ($($method:ident: $visit:ident),*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
            match self.parse() {
                Some(value) => visitor.$visit(value),
                None => self.deserialize_any(visitor),
            }
        }
    )*};
}

impl<'de> Deserializer<'de> for Tree {
    type Error = Error;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match self {
            Self::Leaf(Leaf::Null) => visitor.visit_unit(),
            Self::Leaf(Leaf::EmptyArray) => Vec::<Self>::new().into_deserializer().deserialize_any(visitor),
            Self::Leaf(Leaf::EmptyMap) => entries(BTreeMap::new()).deserialize_any(visitor),
            Self::Leaf(Leaf::Literal(text)) => visit_literal(text, visitor),
            Self::Leaf(Leaf::Text(text)) => visitor.visit_string(text),
            Self::Leaf(Leaf::Binary(bytes)) => visitor.visit_byte_buf(bytes),
            Self::Branch(children) if children.keys().all(|step| matches!(step, Step::Index(_))) => {
                SeqDeserializer::new(children.into_values()).deserialize_any(visitor)
            }
            Self::Branch(children) => entries(children).deserialize_any(visitor),
        }
    }

    parsed!(deserialize_i8: visit_i8, deserialize_i16: visit_i16, deserialize_i32: visit_i32);
    parsed!(deserialize_u8: visit_u8, deserialize_u16: visit_u16, deserialize_u32: visit_u32);
    parsed!(deserialize_i64: visit_i64, deserialize_i128: visit_i128, deserialize_f32: visit_f32);
    parsed!(deserialize_u64: visit_u64, deserialize_u128: visit_u128, deserialize_f64: visit_f64);
    parsed!(deserialize_bool: visit_bool, deserialize_char: visit_char);
    parsed!(deserialize_str: visit_string, deserialize_string: visit_string);

    fn deserialize_bytes<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        self.deserialize_byte_buf(visitor)
    }

    fn deserialize_byte_buf<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match self {
            Self::Leaf(Leaf::Literal(text) | Leaf::Text(text)) => visitor.visit_byte_buf(text.into()),
            other => other.deserialize_any(visitor),
        }
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        if matches!(self, Self::Leaf(Leaf::Null)) { visitor.visit_none() } else { visitor.visit_some(self) }
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, _: &str, visitor: V) -> Result<V::Value> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_enum<V: Visitor<'de>>(self, _: &str, _: &[&str], visitor: V) -> Result<V::Value> {
        match self {
            Self::Leaf(Leaf::Text(variant)) => visitor.visit_enum(variant.into_deserializer()),
            Self::Branch(variant) if variant.len() == 1 => {
                visitor.visit_enum(MapAccessDeserializer::new(entries(variant)))
            }
            other => other.deserialize_any(visitor),
        }
    }

    serde::forward_to_deserialize_any!(unit unit_struct seq tuple tuple_struct map struct identifier ignored_any);
}

impl IntoDeserializer<'_> for Tree {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}
