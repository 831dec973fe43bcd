//! Converts a command's reply into Lua values.

use mlua::{IntoLua, Result, Table, Value};
use ringcache_base::double::DoubleText;
use ringcache_base::{Protocol, Reply};
use ringcache_proto::v1::ErrorCode;
use smallvec::SmallVec;

use crate::frame::Frame;

/// Builds the values directly, so that a reply takes no memory but the script's own.
pub(crate) struct LuaReply<'a> {
    frame: &'a Frame<'a>,
    is_resp3: bool,
    open: SmallVec<[Container; 2]>,
    /// After a failure, the rest of the reply is ignored.
    value: Result<Value>,
}

struct Container {
    table: Table,
    shape: Shape,
    len: usize,
    filled: usize,
}

enum Shape {
    Array,
    Set,
    Map { key: Option<Value> },
}

impl<'a> LuaReply<'a> {
    pub(crate) fn new(frame: &'a Frame<'a>, protocol: Protocol) -> Self {
        Self { frame, is_resp3: protocol == Protocol::Resp3, open: SmallVec::new(), value: Ok(Value::Nil) }
    }

    pub(crate) fn finish(self) -> Result<Value> {
        self.value
    }

    fn attempt(&mut self, step: impl FnOnce(&mut Self) -> Result<()>) {
        if self.value.is_ok()
            && let Err(error) = step(self)
        {
            self.value = Err(error);
        }
    }

    fn add(&mut self, value: Value) -> Result<()> {
        let Some(container) = self.open.last_mut() else {
            self.value = Ok(value);
            return Ok(());
        };
        self.frame.spend(1)?;
        container.filled += 1;
        match &mut container.shape {
            Shape::Array => container.table.raw_set(container.filled, value)?,
            Shape::Set => container.table.raw_set(value, true)?,
            Shape::Map { key } => match key.take() {
                Some(key) => container.table.raw_set(key, value)?,
                None => *key = Some(value),
            },
        }
        self.close_if_full()
    }

    /// Adds a table whose one field names the type.
    fn add_tagged(&mut self, tag: &str, value: impl IntoLua) -> Result<()> {
        self.add(Value::Table(self.frame.lua.create_table_from([(tag, value)])?))
    }

    fn begin(&mut self, shape: Shape, len: usize) {
        self.attempt(|reply| {
            let shape = if reply.is_resp3 { shape } else { Shape::Array };
            let items = if matches!(shape, Shape::Array) { len } else { 0 };
            let table = reply.frame.array(items)?;
            reply.open.push(Container { table, shape, len, filled: 0 });
            reply.close_if_full()
        });
    }

    fn close_if_full(&mut self) -> Result<()> {
        let is_full = self.open.last().is_some_and(|container| container.filled == container.len);
        match is_full.then(|| self.open.pop()).flatten() {
            Some(Container { table, shape: Shape::Array, .. }) => self.add(Value::Table(table)),
            Some(Container { table, shape: Shape::Set, .. }) => self.add_tagged("set", table),
            Some(Container { table, shape: Shape::Map { .. }, .. }) => self.add_tagged("map", table),
            None => Ok(()),
        }
    }

    /// Adds a value of a type that RESP3 has but RESP2 sends as a string.
    fn tagged_or_text(&mut self, tag: &str, value: impl IntoLua, text: &str) {
        if self.is_resp3 { self.attempt(|reply| reply.add_tagged(tag, value)) } else { self.data(text.as_bytes()) }
    }
}

impl Reply for LuaReply<'_> {
    fn null(&mut self) {
        self.attempt(|reply| reply.add(if reply.is_resp3 { Value::Nil } else { Value::Boolean(false) }));
    }

    fn null_array(&mut self) {
        self.null();
    }

    fn data(&mut self, data: &[u8]) {
        self.attempt(|reply| reply.add(reply.frame.string(data)?));
    }

    fn integer(&mut self, integer: i64) {
        self.attempt(|reply| reply.add(Value::Number(integer as f64)));
    }

    fn double(&mut self, double: f64) {
        self.tagged_or_text("double", double, DoubleText::new(double).as_str());
    }

    fn boolean(&mut self, boolean: bool) {
        if self.is_resp3 {
            self.attempt(|reply| reply.add(Value::Boolean(boolean)))
        } else {
            self.integer(boolean.into())
        }
    }

    fn big_number(&mut self, digits: &str) {
        self.tagged_or_text("big_number", digits, digits);
    }

    fn status(&mut self, status: &str) {
        self.attempt(|reply| reply.add_tagged("ok", status));
    }

    fn text(&mut self, text: &str) {
        if !self.is_resp3 {
            return self.data(text.as_bytes());
        }
        self.attempt(|reply| {
            reply.frame.spend(text.len())?;
            let verbatim = reply.frame.lua.create_table_from([("string", text), ("format", "txt")])?;
            reply.add_tagged("verbatim_string", verbatim)
        });
    }

    fn array(&mut self, len: usize) {
        self.begin(Shape::Array, len);
    }

    fn set(&mut self, len: usize) {
        self.begin(Shape::Set, len);
    }

    fn map(&mut self, pairs: usize) {
        self.begin(Shape::Map { key: None }, 2 * pairs);
    }

    fn pairs(&mut self, pairs: usize) {
        self.array(if self.is_resp3 { pairs } else { 2 * pairs });
    }

    fn listed_map(&mut self, pairs: usize) {
        if self.is_resp3 { self.map(pairs) } else { self.array(pairs) }
    }

    fn listed_pair(&mut self) {
        if !self.is_resp3 {
            self.array(2);
        }
    }

    fn pair(&mut self) {
        if self.is_resp3 {
            self.array(2);
        }
    }

    fn error(&mut self, _: ErrorCode, message: &str) {
        self.attempt(|reply| reply.add_tagged("err", message));
    }
}
