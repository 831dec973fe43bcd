//! Encodes Lua values as JSON.

use mlua::{Error, LuaString, Result, Table, Value};

use super::{MAX_DEPTH, Settings, Switch};
use crate::frame::{Buffer, Frame, as_number, type_name};

pub(super) fn encode(frame: &Frame<'_>, settings: &Settings) -> Result<LuaString> {
    let mut encoder = Encoder { frame, settings, buffer: frame.buffer() };
    encoder.value(frame.get(1), 0)?;
    encoder.buffer.finish()
}

struct Encoder<'a> {
    frame: &'a Frame<'a>,
    settings: &'a Settings,
    buffer: Buffer<'a>,
}

impl Encoder<'_> {
    fn value(&mut self, value: &Value, depth: usize) -> Result<()> {
        match value {
            Value::Nil | Value::LightUserData(_) => self.buffer.push(b"null"),
            Value::Boolean(boolean) => self.buffer.push(if *boolean { b"true" } else { b"false" }),
            Value::String(string) => self.string(string),
            Value::Table(_) if depth >= self.settings.encode_depth.min(MAX_DEPTH) => Err(too_deep(depth + 1)),
            Value::Table(table) => match self.array_len(table)? {
                0 => self.object(table, depth + 1),
                len => self.array(table, len, depth + 1),
            },
            other => self.number(as_number(other).ok_or_else(|| refuse(type_name(other), "type not supported"))?),
        }
    }

    /// Returns the table's length as an array, or zero if it is to be encoded as an object.
    fn array_len(&self, table: &Table) -> Result<usize> {
        self.frame.spend_on_traversal()?;
        let (mut items, mut highest) = (0, 0);
        for pair in table.pairs::<Value, Value>() {
            let (Value::Integer(index @ 1..), _) = pair? else { return Ok(0) };
            items += 1;
            highest = highest.max(index as usize);
        }
        let Settings { sparse_as_object, sparse_ratio, sparse_safe, .. } = *self.settings;
        match (sparse_ratio > 0 && highest > sparse_safe.max(items * sparse_ratio), sparse_as_object) {
            (false, _) => Ok(highest),
            (true, Switch::On) => Ok(0),
            (true, _) => Err(refuse("table", "excessively sparse array")),
        }
    }

    fn array(&mut self, table: &Table, len: usize, depth: usize) -> Result<()> {
        for index in 1..=len {
            self.buffer.push(if index == 1 { b"[" } else { b"," })?;
            self.value(&table.raw_get(index)?, depth)?;
        }
        self.buffer.push(b"]")
    }

    fn object(&mut self, table: &Table, depth: usize) -> Result<()> {
        self.buffer.push(b"{")?;
        // `Table::for_each` is avoided, because each level of it counts towards Lua's limit of 200 nested C calls.
        for (index, pair) in table.pairs::<Value, Value>().enumerate() {
            let (key, value) = pair?;
            self.key(&key, index == 0)?;
            self.value(&value, depth)?;
        }
        self.buffer.push(b"}")
    }

    fn key(&mut self, key: &Value, is_first: bool) -> Result<()> {
        self.buffer.push(if is_first { b"" } else { b"," })?;
        match (key, as_number(key)) {
            (Value::String(name), _) => self.string(name)?,
            (_, Some(number)) => {
                self.buffer.push(b"\"")?;
                self.number(number)?;
                self.buffer.push(b"\"")?;
            }
            _ => return Err(refuse(type_name(key), "table key must be a number or string")),
        }
        self.buffer.push(b":")
    }

    fn string(&mut self, string: &LuaString) -> Result<()> {
        let bytes = string.as_bytes();
        let mut rest = &bytes[..];
        self.buffer.push(b"\"")?;
        while let Some(at) = rest.iter().position(|byte| byte.is_ascii_control() || b"\"\\/".contains(byte)) {
            self.buffer.push(&rest[..at])?;
            match super::ESCAPES.iter().find(|(_, byte)| *byte == rest[at]) {
                Some(&(letter, _)) => self.buffer.push(&[b'\\', letter])?,
                None => self.buffer.push(format!("\\u{:04x}", rest[at]).as_bytes())?,
            }
            rest = &rest[at + 1..];
        }
        self.buffer.push(rest)?;
        self.buffer.push(b"\"")
    }

    fn number(&mut self, number: f64) -> Result<()> {
        let precision = self.settings.precision;
        if number.fract() == 0.0 && (1.0..10_u64.pow(precision as u32) as f64).contains(&number.abs()) {
            return self.buffer.push(itoa::Buffer::new().format(number as i64).as_bytes());
        }
        match self.settings.encodes_invalid_numbers {
            _ if number.is_finite() => self.buffer.push(general_format(number, precision).as_bytes()),
            Switch::On => self.buffer.push(number.to_string().to_lowercase().as_bytes()),
            Switch::Null => self.buffer.push(b"null"),
            Switch::Off => Err(refuse("number", "must not be NaN or Inf")),
        }
    }
}

/// Formats a number as C's `%g` does, with this many significant digits.
fn general_format(number: f64, digits: usize) -> String {
    let trimmed = |text: &str| {
        if text.contains('.') { text.trim_end_matches('0').trim_end_matches('.') } else { text }.to_owned()
    };
    let scientific = format!("{number:.*e}", digits - 1);
    let (mantissa, exponent) = scientific.split_once('e').expect("the number is finite");
    let exponent: i32 = exponent.parse().expect("an exponent is a small integer");
    if (-4..digits as i32).contains(&exponent) {
        trimmed(&format!("{number:.*}", (digits as i32 - 1 - exponent) as usize))
    } else {
        format!("{}e{exponent:+03}", trimmed(mantissa))
    }
}

#[cold]
fn refuse(type_name: &str, reason: &str) -> Error {
    Error::runtime(format!("Cannot serialise {type_name}: {reason}"))
}

#[cold]
fn too_deep(depth: usize) -> Error {
    Error::runtime(format!("Cannot serialise, excessive nesting ({depth})"))
}
