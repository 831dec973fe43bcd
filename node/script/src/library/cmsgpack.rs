//! The `cmsgpack` library implements MessagePack without its binary and extension types.

use mlua::{Error, LuaString, MultiValue, Result, Table, Value};

use super::MAX_DEPTH;
use crate::frame::{Buffer, Frame, Library, MAX_RESULTS, as_number, truncate};

/// A table nested deeper is packed as nil, which also ends cycles.
const MAX_PACKED_DEPTH: usize = 16;

const NIL: u8 = 0xc0;
const FALSE: u8 = 0xc2;
const TRUE: u8 = 0xc3;
const FLOAT: u8 = 0xca;
const DOUBLE: u8 = 0xcb;
const UNSIGNED: Family = Family { short: 0x00, short_count: 128, long: 0xcc, widths: &[1, 2, 4, 8] };
const SIGNED: Family = Family { short: 0xe0, short_count: 32, long: 0xd0, widths: &[1, 2, 4, 8] };
const STRING: Family = Family { short: 0xa0, short_count: 32, long: 0xd9, widths: &[1, 2, 4] };
const ARRAY: Family = Family { short: 0x90, short_count: 16, long: 0xdc, widths: &[2, 4] };
const MAP: Family = Family { short: 0x80, short_count: 16, long: 0xde, widths: &[2, 4] };

/// Describes how one type encodes a number or a length. A small one is added to the tag `short`. A larger one follows a
/// tag from `long` on, in as many bytes as `widths` gives for that tag.
struct Family {
    short: u8,
    short_count: u8,
    long: u8,
    widths: &'static [usize],
}

impl Family {
    fn write(&self, number: usize, buffer: &mut Buffer<'_>) -> Result<()> {
        if number < self.short_count.into() {
            return buffer.push(&[self.short + number as u8]);
        }
        self.write_long(number as u64, number.ilog2() + 1, buffer)
    }

    fn write_long(&self, number: u64, bits: u32, buffer: &mut Buffer<'_>) -> Result<()> {
        let form = self.widths.partition_point(|&width| 8 * width < bits as usize).min(self.widths.len() - 1);
        buffer.push(&[self.long + form as u8])?;
        buffer.push(&number.to_be_bytes()[8 - self.widths[form]..])
    }

    /// Returns how many bytes follow a tag, if it is one of the long ones.
    fn width(&self, tag: u8) -> Option<usize> {
        self.widths.get(usize::from(tag.wrapping_sub(self.long))).copied()
    }
}

pub(super) fn fill(library: &Library<'_>) -> Result<()> {
    library.table.raw_set("_NAME", "cmsgpack")?;
    library.table.raw_set("_VERSION", "lua-cmsgpack 0.4.0")?;
    library.define("pack", pack)?;
    library.define("unpack", |frame| unpack(frame, 0, 0))?;
    library.define("unpack_one", |frame| unpack(frame, 1, frame.integer_or(2, 0)?))?;
    library.define("unpack_limit", |frame| unpack(frame, frame.integer(2)?, frame.integer_or(3, 0)?))
}

fn pack(frame: &Frame<'_>) -> Result<LuaString> {
    if frame.args.is_empty() {
        return Err(frame.bad_argument(0, "MessagePack pack needs input."));
    }
    let mut buffer = frame.buffer();
    frame.args.iter().try_for_each(|value| write(frame, value, 0, &mut buffer))?;
    buffer.finish()
}

fn write(frame: &Frame<'_>, value: &Value, depth: usize, buffer: &mut Buffer<'_>) -> Result<()> {
    match value {
        Value::Boolean(boolean) => buffer.push(&[if *boolean { TRUE } else { FALSE }]),
        Value::String(string) => {
            let bytes = string.as_bytes();
            STRING.write(bytes.len(), buffer)?;
            buffer.push(&bytes)
        }
        Value::Table(table) if depth < MAX_PACKED_DEPTH => write_table(frame, table, depth + 1, buffer),
        other => match as_number(other) {
            Some(number) => write_number(number, buffer),
            None => buffer.push(&[NIL]),
        },
    }
}

fn write_number(number: f64, buffer: &mut Buffer<'_>) -> Result<()> {
    match truncate(number) {
        integer if integer as f64 == number => match integer {
            0.. => UNSIGNED.write(integer as usize, buffer),
            -32..0 => buffer.push(&[integer as u8]),
            _ => SIGNED.write_long(integer as u64, 65 - integer.leading_ones(), buffer),
        },
        _ if f64::from(number as f32) == number => {
            buffer.push(&[FLOAT]).and_then(|()| buffer.push(&(number as f32).to_be_bytes()))
        }
        _ => buffer.push(&[DOUBLE]).and_then(|()| buffer.push(&number.to_be_bytes())),
    }
}

/// A table whose keys are 1 to n is an array, and any other a map.
fn write_table(frame: &Frame<'_>, table: &Table, depth: usize, buffer: &mut Buffer<'_>) -> Result<()> {
    let (mut len, mut highest) = (0, 0);
    table.for_each(|key: Value, _: Value| {
        len += 1;
        highest = highest.max(if let Value::Integer(index @ 1..) = key { index as usize } else { usize::MAX });
        Ok(())
    })?;
    frame.spend_on_traversal()?;
    if highest == len {
        ARRAY.write(len, buffer)?;
        return (1..=len).try_for_each(|index| write(frame, &table.raw_get(index)?, depth, buffer));
    }
    MAP.write(len, buffer)?;
    table.for_each(|key: Value, value: Value| {
        write(frame, &key, depth, buffer)?;
        write(frame, &value, depth, buffer)
    })
}

/// With neither a limit nor an offset, returns all values. Otherwise the next offset comes first, or -1 at the end.
fn unpack(frame: &Frame<'_>, limit: i64, offset: i64) -> Result<MultiValue> {
    let data = frame.bytes(1)?;
    let (len, takes_all) = (data.len(), limit == 0 && offset == 0);
    if offset < 0 || limit < 0 {
        return Err(Error::runtime(format!("Invalid request to unpack with offset of {offset} and limit of {len}.")));
    }
    let past_end = || Error::runtime(format!("Start offset {offset} greater than input length {len}."));
    let mut reader = Reader { frame, rest: data.get(offset as usize..).ok_or_else(past_end)? };
    let mut values = MultiValue::new();
    while !reader.rest.is_empty() && (takes_all || values.len() < limit as usize) {
        if values.len() == MAX_RESULTS {
            return Err(Error::StackError);
        }
        values.push_back(reader.value(0)?);
    }
    if !takes_all {
        values.push_front(Value::Integer(if reader.rest.is_empty() { -1 } else { (len - reader.rest.len()) as i64 }));
    }
    Ok(values)
}

struct Reader<'a> {
    frame: &'a Frame<'a>,
    rest: &'a [u8],
}

impl<'a> Reader<'a> {
    fn value(&mut self, depth: usize) -> Result<Value> {
        if depth > MAX_DEPTH {
            return Err(Error::runtime(format!("Input is nested more than {MAX_DEPTH} deep.")));
        }
        self.frame.spend(1)?;
        let tag = self.take(1)?[0];
        if let Some(len) = self.number_of(&ARRAY, tag)? {
            let table = self.frame.lua.create_table()?;
            (1..=len).try_for_each(|index| table.raw_set(index, self.value(depth + 1)?))?;
            return Ok(Value::Table(table));
        }
        if let Some(len) = self.number_of(&MAP, tag)? {
            let table = self.frame.lua.create_table()?;
            (0..len).try_for_each(|_| table.raw_set(self.value(depth + 1)?, self.value(depth + 1)?))?;
            return Ok(Value::Table(table));
        }
        self.scalar(tag)
    }

    fn scalar(&mut self, tag: u8) -> Result<Value> {
        if let Some(len) = self.number_of(&STRING, tag)? {
            return self.frame.string(self.take(len as usize)?);
        }
        if let Some(unsigned) = self.number_of(&UNSIGNED, tag)? {
            // A number from 2^63 up turns negative, as it does in Redis.
            return Ok(Value::Integer(unsigned as i64));
        }
        if let Some(width) = SIGNED.width(tag) {
            let unused_bits = 64 - 8 * width;
            return Ok(Value::Integer((self.big_endian(width)? << unused_bits) as i64 >> unused_bits));
        }
        Ok(match tag {
            NIL => Value::Nil,
            FALSE | TRUE => Value::Boolean(tag == TRUE),
            FLOAT => Value::Number(f32::from_bits(self.big_endian(4)? as u32).into()),
            DOUBLE => Value::Number(f64::from_bits(self.big_endian(8)?)),
            _ if tag >= SIGNED.short => Value::Integer((tag as i8).into()),
            _ => return Err(Error::runtime("Bad data format in input.")),
        })
    }

    fn number_of(&mut self, family: &Family, tag: u8) -> Result<Option<u64>> {
        match tag.wrapping_sub(family.short) {
            number if number < family.short_count => Ok(Some(number.into())),
            _ => family.width(tag).map(|width| self.big_endian(width)).transpose(),
        }
    }

    fn big_endian(&mut self, width: usize) -> Result<u64> {
        Ok(self.take(width)?.iter().fold(0, |number, &byte| number << 8 | u64::from(byte)))
    }

    fn take(&mut self, len: usize) -> Result<&'a [u8]> {
        self.rest.split_off(..len).ok_or_else(|| Error::runtime("Missing bytes in input."))
    }
}
