//! From a serde value to its leaves. It is shaped as in JSON, but JSON's values would lose infinities, 128-bit integers
//! and bytes.

use serde::de::value::Error;
use serde::ser::{self, Error as _, Serialize};

use super::leaf::Leaf;
use super::path::{MAX_DEPTH, Path, Step};

type Result<T = ()> = std::result::Result<T, Error>;

/// The leaves of a value that lies at this path. There is at least one.
pub(super) fn flatten(path: Path, value: &(impl Serialize + ?Sized)) -> Result<Vec<(Path, Leaf)>> {
    let mut leaves = Vec::new();
    value.serialize(Part::new(path, &mut leaves)?)?;
    Ok(leaves)
}

struct Part<'a> {
    path: Path,
    leaves: &'a mut Vec<(Path, Leaf)>,
}

struct Container<'a> {
    part: Part<'a>,
    /// What stands for it if it gets no children.
    empty: Leaf,
    children: u64,
    /// The name of a map's next value.
    name: String,
}

impl<'a> Part<'a> {
    fn new(path: Path, leaves: &'a mut Vec<(Path, Leaf)>) -> Result<Self> {
        if path.depth > MAX_DEPTH {
            return Err(Error::custom(format!("it is nested more than {MAX_DEPTH} deep")));
        }
        Ok(Self { path, leaves })
    }

    fn variant(self, name: &str) -> Result<Self> {
        Self::new(self.path.join(&Step::Name(name.into())), self.leaves)
    }

    fn leaf(self, leaf: Leaf) -> Result {
        self.leaves.push((self.path, leaf));
        Ok(())
    }

    fn container(self, empty: Leaf) -> Result<Container<'a>> {
        Ok(Container { part: self, empty, children: 0, name: String::new() })
    }
}

impl Container<'_> {
    /// A child without a name is an array's next item.
    fn child(&mut self, name: Option<String>, value: &(impl Serialize + ?Sized)) -> Result {
        let path = self.part.path.join(&name.map_or(Step::Index(self.children), Step::Name));
        self.children += 1;
        value.serialize(Part::new(path, self.part.leaves)?)
    }

    fn finish(self) -> Result {
        if self.children == 0 { self.part.leaf(self.empty) } else { Ok(()) }
    }
}

/// `Debug` keeps the point of a whole float, and gives a huge one an exponent.
macro_rules! literals {
    ($($method:ident: $type:ty),*) => {$(
        fn $method(self, value: $type) -> Result {
            self.leaf(Leaf::Literal(format!("{value:?}")))
        }
    )*};
}

impl<'a> ser::Serializer for Part<'a> {
    type Ok = ();
    type Error = Error;
    type SerializeSeq = Container<'a>;
    type SerializeTuple = Container<'a>;
    type SerializeTupleStruct = Container<'a>;
    type SerializeTupleVariant = Container<'a>;
    type SerializeMap = Container<'a>;
    type SerializeStruct = Container<'a>;
    type SerializeStructVariant = Container<'a>;

    literals!(serialize_i8: i8, serialize_i16: i16, serialize_i32: i32, serialize_i64: i64, serialize_i128: i128);
    literals!(serialize_u8: u8, serialize_u16: u16, serialize_u32: u32, serialize_u64: u64, serialize_u128: u128);
    literals!(serialize_f32: f32, serialize_f64: f64, serialize_bool: bool);

    fn serialize_char(self, value: char) -> Result {
        self.leaf(Leaf::Text(value.into()))
    }

    fn serialize_str(self, value: &str) -> Result {
        self.leaf(Leaf::Text(value.into()))
    }

    fn serialize_bytes(self, value: &[u8]) -> Result {
        self.leaf(str::from_utf8(value).map_or_else(|_| Leaf::Binary(value.into()), |text| Leaf::Text(text.into())))
    }

    fn serialize_none(self) -> Result {
        self.leaf(Leaf::Null)
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Result {
        value.serialize(self)
    }

    fn serialize_unit(self) -> Result {
        self.leaf(Leaf::Null)
    }

    fn serialize_unit_struct(self, _: &str) -> Result {
        self.leaf(Leaf::Null)
    }

    fn serialize_unit_variant(self, _: &str, _: u32, variant: &str) -> Result {
        self.serialize_str(variant)
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(self, _: &str, value: &T) -> Result {
        value.serialize(self)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(self, _: &str, _: u32, variant: &str, value: &T) -> Result {
        value.serialize(self.variant(variant)?)
    }

    fn serialize_seq(self, _: Option<usize>) -> Result<Container<'a>> {
        self.container(Leaf::EmptyArray)
    }

    fn serialize_tuple(self, _: usize) -> Result<Container<'a>> {
        self.container(Leaf::EmptyArray)
    }

    fn serialize_tuple_struct(self, _: &str, _: usize) -> Result<Container<'a>> {
        self.container(Leaf::EmptyArray)
    }

    fn serialize_tuple_variant(self, _: &str, _: u32, variant: &str, _: usize) -> Result<Container<'a>> {
        self.variant(variant)?.container(Leaf::EmptyArray)
    }

    fn serialize_map(self, _: Option<usize>) -> Result<Container<'a>> {
        self.container(Leaf::EmptyMap)
    }

    fn serialize_struct(self, _: &str, _: usize) -> Result<Container<'a>> {
        self.container(Leaf::EmptyMap)
    }

    fn serialize_struct_variant(self, _: &str, _: u32, variant: &str, _: usize) -> Result<Container<'a>> {
        self.variant(variant)?.container(Leaf::EmptyMap)
    }
}

macro_rules! containers {
    ($($trait:ident::$method:ident($($name:ident)?)),*) => {$(
        impl ser::$trait for Container<'_> {
            type Ok = ();
            type Error = Error;

            fn $method<T: Serialize + ?Sized>(&mut self, $($name: &'static str,)? value: &T) -> Result {
                self.child(None$(.or(Some($name.into())))?, value)
            }

            fn end(self) -> Result {
                self.finish()
            }
        }
    )*};
}

containers!(SerializeSeq::serialize_element(), SerializeTuple::serialize_element());
containers!(SerializeTupleStruct::serialize_field(), SerializeTupleVariant::serialize_field());
containers!(SerializeStruct::serialize_field(name), SerializeStructVariant::serialize_field(name));

impl ser::SerializeMap for Container<'_> {
    type Ok = ();
    type Error = Error;

    fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Result {
        self.name = match flatten(Path::default(), key)?.pop() {
            Some((Path { depth: 0, .. }, Leaf::Text(name) | Leaf::Literal(name))) => name,
            _ => return Err(Error::custom("a map's key must be a string, a number or a boolean")),
        };
        Ok(())
    }

    fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Result {
        let name = std::mem::take(&mut self.name);
        self.child(Some(name), value)
    }

    fn end(self) -> Result {
        self.finish()
    }
}
