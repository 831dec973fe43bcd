//! The `struct` library converts values to and from the layout of a C structure on a 64-bit, little-endian machine.

use mlua::{Error, LuaString, MultiValue, Result, Value};

use super::pattern::until_zero;
use crate::frame::{Frame, Library, MAX_RESULTS, truncate};

const MAX_INTEGER_BYTES: usize = 32;

pub(super) fn fill(library: &Library<'_>) -> Result<()> {
    library.define("pack", pack)?;
    library.define("unpack", unpack)?;
    library.define("size", size)
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Signed,
    Unsigned,
    Float,
    Padding,
    /// The field is a string of the given size. A size of zero means any length.
    Chars,
    ZeroTerminated,
}

struct Field {
    kind: Kind,
    size: usize,
    /// This many bytes are skipped before the field, to align it.
    gap: usize,
}

struct Format<'a> {
    frame: &'a Frame<'a>,
    rest: &'a [u8],
    is_big_endian: bool,
    alignment: usize,
}

impl<'a> Format<'a> {
    fn new(frame: &'a Frame<'a>, format: &'a [u8]) -> Self {
        Self { frame, rest: until_zero(format), is_big_endian: false, alignment: 1 }
    }

    /// Returns the next field, given that the previous one ended at `offset`.
    fn next(&mut self, offset: usize) -> Result<Option<Field>> {
        while let Some(&option) = self.rest.split_off_first() {
            self.frame.spend(1)?;
            let integer = if option.is_ascii_lowercase() { Kind::Signed } else { Kind::Unsigned };
            let (kind, size) = match option {
                b'b' | b'B' => (integer, 1),
                b'h' | b'H' => (integer, 2),
                b'l' | b'L' | b'T' => (integer, 8),
                b'i' | b'I' => (integer, self.integer_size()?),
                b'f' => (Kind::Float, 4),
                b'd' => (Kind::Float, 8),
                b'x' => (Kind::Padding, 1),
                b'c' => (Kind::Chars, self.count(1)?),
                b's' => (Kind::ZeroTerminated, 0),
                other => {
                    self.set(other)?;
                    continue;
                }
            };
            let mask = if kind == Kind::Chars { 0 } else { size.clamp(1, self.alignment) - 1 };
            return Ok(Some(Field { kind, size, gap: (mask + 1 - (offset & mask)) & mask }));
        }
        Ok(None)
    }

    fn set(&mut self, option: u8) -> Result<()> {
        match option {
            b' ' => {}
            b'<' | b'>' => self.is_big_endian = option == b'>',
            b'!' => match self.count(8)? {
                alignment if alignment.is_power_of_two() => self.alignment = alignment,
                other => return Err(Error::runtime(format!("alignment {other} is not a power of 2"))),
            },
            _ => {
                return Err(self.frame.bad_argument(1, format_args!("invalid format option '{}'", char::from(option))));
            }
        }
        Ok(())
    }

    fn integer_size(&mut self) -> Result<usize> {
        match self.count(4)? {
            size @ ..=MAX_INTEGER_BYTES => Ok(size),
            size => Err(Error::runtime(format!("integral size {size} is larger than limit of {MAX_INTEGER_BYTES}"))),
        }
    }

    fn count(&mut self, default: usize) -> Result<usize> {
        let digits;
        (digits, self.rest) = self.rest.split_at(self.rest.iter().take_while(|byte| byte.is_ascii_digit()).count());
        let count = digits.iter().try_fold(0_i32, |sum, digit| sum.checked_mul(10)?.checked_add((digit - b'0').into()));
        let count = count.ok_or_else(|| Error::runtime("integral size overflow"))?;
        Ok(if digits.is_empty() { default } else { count as usize })
    }

    /// Turns little-endian bytes into the format's order, or back.
    fn reorder(&self, bytes: &[u8]) -> [u8; MAX_INTEGER_BYTES] {
        let mut ordered = [0; MAX_INTEGER_BYTES];
        ordered[..bytes.len()].copy_from_slice(bytes);
        if self.is_big_endian {
            ordered[..bytes.len()].reverse();
        }
        ordered
    }

    fn encode(&self, field: &Field, number: f64) -> [u8; MAX_INTEGER_BYTES] {
        let bits = match (field.kind, field.size) {
            (Kind::Float, 4) => (number as f32).to_bits().into(),
            (Kind::Float, _) => number.to_bits(),
            _ if number >= u64::MAX as f64 => 0,
            _ if number >= 0.0 => number as u64,
            _ => truncate(number) as u64,
        };
        let mut bytes = [0; MAX_INTEGER_BYTES];
        bytes[..8].copy_from_slice(&bits.to_le_bytes());
        self.reorder(&bytes[..field.size])
    }

    fn decode(&self, field: &Field, bytes: &[u8]) -> f64 {
        let bits = u64::from_le_bytes(*self.reorder(bytes).first_chunk().expect("there are more than 8 bytes"));
        let unused_bits = 64 - 8 * field.size.clamp(1, 8);
        match (field.kind, field.size) {
            (Kind::Float, 4) => f32::from_bits(bits as u32).into(),
            (Kind::Float, _) => f64::from_bits(bits),
            (Kind::Signed, _) => ((bits << unused_bits) as i64 >> unused_bits) as f64,
            _ => bits as f64,
        }
    }
}

fn pack(frame: &Frame<'_>) -> Result<LuaString> {
    let text = frame.bytes(1)?;
    let mut format = Format::new(frame, &text);
    let mut buffer = frame.buffer();
    let mut position = 1;
    while let Some(field) = format.next(buffer.len())? {
        buffer.push_repeated(&[0], field.gap)?;
        position += usize::from(field.kind != Kind::Padding);
        match field.kind {
            Kind::Padding => buffer.push(&[0])?,
            Kind::Chars if field.size > 0 => {
                let too_short = || frame.bad_argument(position + 1, "string too short");
                buffer.push(frame.bytes(position)?.get(..field.size).ok_or_else(too_short)?)?;
            }
            Kind::Chars | Kind::ZeroTerminated => {
                buffer.push(&frame.bytes(position)?)?;
                buffer.push_repeated(&[0], (field.kind == Kind::ZeroTerminated).into())?;
            }
            _ => buffer.push(&format.encode(&field, frame.number(position)?)[..field.size])?,
        }
    }
    buffer.finish()
}

/// Returns the values, and then the position after them.
fn unpack(frame: &Frame<'_>) -> Result<MultiValue> {
    let (text, data) = (frame.bytes(1)?, frame.bytes(2)?);
    let offset = (frame.integer_or(3, 1)? as usize).checked_sub(1);
    let mut offset = offset.ok_or_else(|| frame.bad_argument(3, "offset must be 1 or greater"))?;
    let mut format = Format::new(frame, &text);
    let mut values = MultiValue::new();
    let too_short = || frame.bad_argument(2, "data string too short");
    while let Some(mut field) = format.next(offset)? {
        let rest = data.get(offset.saturating_add(field.gap)..).ok_or_else(too_short)?;
        if field.kind == Kind::Chars && field.size == 0 {
            let size = frame.lua.coerce_number(values.pop_back().unwrap_or(Value::Nil))?;
            field.size = truncate(size.ok_or_else(|| Error::runtime("format 'c0' needs a previous size"))?) as usize;
        } else if field.kind == Kind::ZeroTerminated {
            let len = rest.iter().position(|&byte| byte == 0);
            field.size = len.ok_or_else(|| Error::runtime("unfinished string in data"))? + 1;
        }
        let bytes = rest.get(..field.size).ok_or_else(too_short)?;
        match field.kind {
            Kind::Padding => {}
            Kind::Chars => values.push_back(frame.string(bytes)?),
            Kind::ZeroTerminated => values.push_back(frame.string(until_zero(bytes))?),
            _ => values.push_back(Value::Number(format.decode(&field, bytes))),
        }
        if values.len() > MAX_RESULTS {
            return Err(Error::StackError);
        }
        offset += field.gap + field.size;
    }
    values.push_back(Value::Number(offset as f64 + 1.0));
    Ok(values)
}

fn size(frame: &Frame<'_>) -> Result<usize> {
    let text = frame.bytes(1)?;
    let (mut format, mut size) = (Format::new(frame, &text), 0);
    while let Some(field) = format.next(size)? {
        match (field.kind, field.size) {
            (Kind::ZeroTerminated, _) => return Err(frame.bad_argument(1, "option 's' has no fixed size")),
            (Kind::Chars, 0) => return Err(frame.bad_argument(1, "option 'c0' has no fixed size")),
            _ => size += field.gap + field.size,
        }
    }
    Ok(size)
}
