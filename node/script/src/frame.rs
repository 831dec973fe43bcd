//! Defines what a library function written in Rust is given.

use std::fmt::Display;
use std::rc::Rc;

use mlua::{BorrowedBytes, Error, IntoLuaMulti, Lua, LuaString, MultiValue, Result, Table, Value};

use crate::failure::{no_memory, with_position};
use crate::meter::Meter;

/// Lua lets a function return at most this many values.
pub(crate) const MAX_RESULTS: usize = 8000;

/// Builds a Lua table of library functions.
pub(crate) struct Library<'a> {
    pub(crate) lua: &'a Lua,
    pub(crate) meter: &'a Rc<Meter>,
    pub(crate) table: Table,
}

impl<'a> Library<'a> {
    pub(crate) fn new(lua: &'a Lua, meter: &'a Rc<Meter>) -> Result<Self> {
        Ok(Self { lua, meter, table: lua.create_table()? })
    }

    pub(crate) fn define<R: IntoLuaMulti>(
        &self,
        name: &str,
        function: impl Fn(&Frame<'_>) -> Result<R> + 'static,
    ) -> Result<()> {
        let meter = self.meter.clone();
        let function = self.lua.create_function(move |lua, args| {
            function(&Frame::new(lua, &meter, args)).map_err(|error| with_position(lua, error))
        })?;
        self.table.raw_set(name, function)
    }
}

/// A frame is one call of a library function. Arguments count from 1, and are converted and refused as by Lua's own
/// functions.
pub(crate) struct Frame<'a> {
    pub(crate) lua: &'a Lua,
    pub(crate) meter: &'a Rc<Meter>,
    pub(crate) args: MultiValue,
}

impl<'a> Frame<'a> {
    pub(crate) fn new(lua: &'a Lua, meter: &'a Rc<Meter>, args: MultiValue) -> Self {
        Self { lua, meter, args }
    }

    pub(crate) fn get(&self, position: usize) -> &Value {
        self.args.get(position - 1).unwrap_or(&Value::Nil)
    }

    pub(crate) fn try_bytes(&self, position: usize) -> Result<Option<BorrowedBytes>> {
        Ok(self.lua.coerce_string(self.get(position).clone())?.map(|string| string.as_bytes()))
    }

    pub(crate) fn bytes(&self, position: usize) -> Result<BorrowedBytes> {
        self.try_bytes(position)?.ok_or_else(|| self.wrong_type(position, "string"))
    }

    pub(crate) fn try_number(&self, position: usize) -> Result<Option<f64>> {
        let value = self.get(position);
        let Value::String(digits) = value else { return Ok(as_number(value)) };
        self.spend(digits.as_bytes().len())?;
        self.lua.coerce_number(value.clone())
    }

    pub(crate) fn number(&self, position: usize) -> Result<f64> {
        self.try_number(position)?.ok_or_else(|| self.wrong_type(position, "number"))
    }

    pub(crate) fn integer(&self, position: usize) -> Result<i64> {
        self.number(position).map(truncate)
    }

    pub(crate) fn integer_or(&self, position: usize, default: i64) -> Result<i64> {
        if self.get(position).is_nil() { Ok(default) } else { self.integer(position) }
    }

    pub(crate) fn bad_argument(&self, position: usize, reason: impl Display) -> Error {
        let names = self.lua.inspect_stack(0, |function| {
            let names = function.names();
            Some((names.name?.into_owned(), names.name_what == Some("method")))
        });
        let (name, is_method) = names.flatten().unwrap_or(("?".into(), false));
        Error::runtime(format!("bad argument #{} to '{name}' ({reason})", position.saturating_sub(is_method.into())))
    }

    fn wrong_type(&self, position: usize, expected: &str) -> Error {
        let found = self.args.get(position - 1).map_or("no value", type_name);
        self.bad_argument(position, format_args!("{expected} expected, got {found}"))
    }

    #[inline]
    pub(crate) fn spend(&self, steps: usize) -> Result<()> {
        self.meter.spend(self.lua, steps)
    }

    /// Counts the work of traversing a table. That work depends on the largest size that the table ever had, however
    /// little is left in it, so it is estimated from the memory in use.
    pub(crate) fn spend_on_traversal(&self) -> Result<()> {
        self.spend(self.lua.used_memory() / 1024)
    }

    pub(crate) fn array(&self, capacity: usize) -> Result<Table> {
        self.spend(1 + capacity)?;
        self.lua.create_table_with_capacity(capacity, 0)
    }

    pub(crate) fn string(&self, bytes: &[u8]) -> Result<Value> {
        self.spend(1 + bytes.len())?;
        self.lua.create_string(bytes).map(Value::String)
    }

    pub(crate) fn buffer(&self) -> Buffer<'_> {
        // The buffer gets half of the free memory, since its bytes exist twice while they are copied into a Lua string.
        let room = self.meter.memory_bytes().saturating_sub(self.lua.used_memory()) / 2;
        Buffer { frame: self, bytes: Vec::new(), room }
    }
}

/// Builds a string within the script's limits on time and memory.
pub(crate) struct Buffer<'a> {
    frame: &'a Frame<'a>,
    bytes: Vec<u8>,
    room: usize,
}

impl Buffer<'_> {
    pub(crate) fn len(&self) -> usize {
        self.bytes.len()
    }

    #[inline]
    pub(crate) fn push(&mut self, bytes: &[u8]) -> Result<()> {
        self.claim(bytes.len())?;
        self.bytes.extend_from_slice(bytes);
        Ok(())
    }

    pub(crate) fn push_repeated(&mut self, bytes: &[u8], times: usize) -> Result<()> {
        let (start, len) = (self.len(), bytes.len().saturating_mul(times));
        self.claim(len)?;
        self.bytes.reserve(len);
        self.bytes.extend_from_slice(&bytes[..bytes.len().min(len)]);
        while let done = self.len() - start
            && done < len
        {
            self.bytes.extend_from_within(start..start + done.min(len - done));
        }
        Ok(())
    }

    pub(crate) fn finish(self) -> Result<LuaString> {
        let string = self.frame.lua.create_string(&self.bytes)?;
        // A long string calls for a shorter stride, and the meter sees the string's memory only once Lua holds it.
        self.frame.spend(self.bytes.len())?;
        Ok(string)
    }

    #[inline]
    fn claim(&mut self, bytes: usize) -> Result<()> {
        self.room = self.room.checked_sub(bytes).ok_or_else(no_memory)?;
        self.frame.spend(1 + bytes)
    }
}

/// Reads a number. Lua 5.1 has one type of number, which mlua presents as two.
pub(crate) fn as_number(value: &Value) -> Option<f64> {
    match *value {
        Value::Integer(integer) => Some(integer as f64),
        Value::Number(number) => Some(number),
        _ => None,
    }
}

/// Drops the fraction. What does not fit becomes the lowest integer, as it does in Redis on x86-64.
pub(crate) fn truncate(number: f64) -> i64 {
    if number < i64::MAX as f64 { number as i64 } else { i64::MIN }
}

pub(crate) fn type_name(value: &Value) -> &'static str {
    match value {
        Value::Integer(_) => "number",
        Value::LightUserData(_) => "userdata",
        other => other.type_name(),
    }
}
