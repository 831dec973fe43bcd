//! Converts a script's result into a reply.

use bytes::Bytes;
use mlua::{Lua, LuaString, Result, Table, Value};
use ringcache_base::Protocol;
use ringcache_proto::v1::value::Kind;
use ringcache_proto::v1::{self, Null, Values};

use crate::failure::{error_reply, no_memory, refusal};
use crate::frame::{Frame, as_number, truncate};

/// These fields make a table something other than an array. They are in order of precedence.
const TAGS: [(&str, Tag); 7] = [
    ("err", Tag::Error),
    ("ok", Tag::Status),
    ("double", Tag::Double),
    ("big_number", Tag::BigNumber),
    ("verbatim_string", Tag::Verbatim),
    ("map", Tag::Map),
    ("set", Tag::Set),
];

#[derive(Clone, Copy)]
enum Tag {
    Error,
    Status,
    Double,
    BigNumber,
    Verbatim,
    Map,
    Set,
}

/// Holds [`TAGS`], with the names made into Lua strings once.
pub(crate) struct Tags(Vec<(LuaString, Tag)>);

impl Tags {
    pub(crate) fn new(lua: &Lua) -> Result<Self> {
        TAGS.iter().map(|&(name, tag)| Ok((lua.create_string(name)?, tag))).collect::<Result<_>>().map(Self)
    }
}

pub(crate) struct Conversion<'a> {
    pub(crate) frame: &'a Frame<'a>,
    pub(crate) tags: &'a Tags,
    pub(crate) protocol: Protocol,
    /// The reply may take this many more bytes. A table may hold one value many times, so a reply can be far larger
    /// than the memory that it came from.
    pub(crate) room_bytes: usize,
}

impl Conversion<'_> {
    pub(crate) fn value(&mut self, value: &Value, depth: usize) -> Result<v1::Value> {
        self.room_bytes = self.room_bytes.checked_sub(size_of::<v1::Value>()).ok_or_else(no_memory)?;
        self.frame.spend(1)?;
        let kind = match value {
            Value::String(string) => Kind::Data(Bytes::from(self.bytes(string)?)),
            Value::Boolean(boolean) if self.protocol == Protocol::Resp3 => Kind::Boolean(*boolean),
            Value::Boolean(true) => Kind::Integer(1),
            Value::Table(table) => return self.table(table, depth + 1),
            other => as_number(other).map_or(Kind::Null(Null::default()), |number| Kind::Integer(truncate(number))),
        };
        Ok(kind.into())
    }

    fn table(&mut self, table: &Table, depth: usize) -> Result<v1::Value> {
        for (name, tag) in &self.tags.0 {
            if let Some(value) = self.tagged(*tag, table.raw_get(name)?, depth)? {
                return Ok(value);
            }
        }
        self.check_depth(depth)?;
        table.sequence_values().map(|item| self.value(&item?, depth)).collect()
    }

    /// Converts a tagged table's field. Returns `None` if the field does not have the type that its tag needs.
    fn tagged(&mut self, tag: Tag, field: Value, depth: usize) -> Result<Option<v1::Value>> {
        let kind = match (tag, &field) {
            (Tag::Error, Value::String(message)) => return Ok(Some(error_reply(&self.bytes(message)?).into())),
            (Tag::Status, Value::String(status)) => Some(Kind::Status(self.line(status)?)),
            (Tag::Double, number) => as_number(number).map(Kind::Double),
            (Tag::BigNumber, Value::String(digits)) => Some(Kind::BigNumber(self.line(digits)?)),
            (Tag::Verbatim, Value::Table(fields)) => match (fields.raw_get("format")?, fields.raw_get("string")?) {
                (Value::String(_), Value::String(text)) => Some(
                    String::from_utf8(self.bytes(&text)?)
                        .map_or_else(|binary| Kind::Data(binary.into_bytes().into()), Kind::Text),
                ),
                _ => None,
            },
            (Tag::Map, Value::Table(map)) => Some(Kind::Map(self.entries(map, true, depth)?)),
            (Tag::Set, Value::Table(set)) => Some(Kind::Set(self.entries(set, false, depth)?)),
            _ => None,
        };
        Ok(kind.map(Into::into))
    }

    fn entries(&mut self, table: &Table, with_values: bool, depth: usize) -> Result<Values> {
        self.check_depth(depth)?;
        self.frame.spend_on_traversal()?;
        let mut items = Vec::new();
        table.for_each(|key: Value, value: Value| {
            items.push(self.value(&key, depth)?);
            if with_values {
                items.push(self.value(&value, depth)?);
            }
            Ok(())
        })?;
        Ok(Values { items })
    }

    fn bytes(&mut self, string: &LuaString) -> Result<Vec<u8>> {
        let bytes = string.as_bytes();
        self.room_bytes = self.room_bytes.checked_sub(bytes.len()).ok_or_else(no_memory)?;
        Ok(bytes.to_vec())
    }

    fn check_depth(&self, depth: usize) -> Result<()> {
        let limit = self.frame.meter.limits().nesting;
        let too_deep = || refusal(format!("ERR Script returned tables nested more than {limit} deep (max-nesting)"));
        if depth > limit { Err(too_deep()) } else { Ok(()) }
    }

    fn line(&mut self, string: &LuaString) -> Result<String> {
        Ok(String::from_utf8_lossy(&self.bytes(string)?).replace(['\r', '\n'], " "))
    }
}
