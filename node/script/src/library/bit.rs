//! The `bit` library has bitwise operations on signed 32-bit integers.

use mlua::Result;

use crate::frame::{Frame, Library};

type Operation = fn(i32, i32) -> i32;

const FOLDS: [(&str, Operation); 3] = [("band", |a, b| a & b), ("bor", |a, b| a | b), ("bxor", |a, b| a ^ b)];
const SHIFTS: [(&str, Operation); 5] = [
    ("lshift", |bits, by| bits << by),
    ("rshift", |bits, by| (bits as u32 >> by) as i32),
    ("arshift", |bits, by| bits >> by),
    ("rol", |bits, by| bits.rotate_left(by as u32)),
    ("ror", |bits, by| bits.rotate_right(by as u32)),
];

pub(super) fn fill(library: &Library<'_>) -> Result<()> {
    for (name, fold) in FOLDS {
        library.define(name, move |frame| {
            (2..=frame.args.len()).try_fold(bits(frame, 1)?, |so_far, next| Ok(fold(so_far, bits(frame, next)?)))
        })?;
    }
    for (name, shift) in SHIFTS {
        library.define(name, move |frame| Ok(shift(bits(frame, 1)?, bits(frame, 2)? & 31)))?;
    }
    library.define("tobit", |frame| bits(frame, 1))?;
    library.define("bnot", |frame| Ok(!bits(frame, 1)?))?;
    library.define("bswap", |frame| Ok(bits(frame, 1)?.swap_bytes()))?;
    library.define("tohex", tohex)
}

/// Reads an argument as 32 bits. Adding 2^52 + 2^51 rounds a number, and leaves it in the low bits of the double.
fn bits(frame: &Frame<'_>, position: usize) -> Result<i32> {
    Ok((frame.number(position)? + (3_u64 << 51) as f64).to_bits() as i32)
}

/// A negative number of digits asks for upper case.
fn tohex(frame: &Frame<'_>) -> Result<String> {
    let value = bits(frame, 1)?;
    let digits = if frame.args.len() < 2 { 8 } else { bits(frame, 2)? };
    let mut hex = if digits < 0 { format!("{value:08X}") } else { format!("{value:08x}") };
    Ok(hex.split_off(8 - digits.unsigned_abs().min(8) as usize))
}
