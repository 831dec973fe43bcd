//! Commands that treat a string as an array of bits.

use std::ops::Range;

use ringcache_base::{Error, KeyPositions, Reply, Result};
use ringcache_store::sketch::Draft;
use ringcache_store::sketch::bitfield::{Overflow, Type};
use ringcache_store::sketch::bits::{self, Operator};
use ringcache_store::{Access, Kind, MAX_VALUE_BYTES};

use super::patches::Patches;
use super::ranges::{Bounds, string};
use crate::args::{Keyword, integer, is};
use crate::handler::Call;
use crate::handler::rows::*;

#[rustfmt::skip]
pub(crate) static GROUP: Group = Group { title: "Bitmaps", rows: &[
    keyed("getbit", 3, FAST_READ, KEY, get_bit, "key offset"),
    keyed("setbit", 4, STORE, KEY, set_bit, "key offset bit"),
    keyed("bitcount", -2, READ, KEY, count, "key [start end [BYTE | BIT]]"),
    keyed("bitpos", -3, READ, KEY, position, "key bit [start [end [BYTE | BIT]]]"),
    keyed("bitop", -4, STORE, KeyPositions::range(2, -1), combine, "(AND | OR | XOR | NOT) destination key...")
        .event("set").stores_at(2),
] };

/// Reads an offset that counts in units of `step` bits, and returns it in bits.
pub(crate) fn bit_offset(text: &[u8], step: u32) -> Result<usize> {
    let offset = integer(text).ok().and_then(|steps| usize::try_from(steps).ok()?.checked_mul(step as usize));
    let offset = offset.filter(|offset| offset / 8 < MAX_VALUE_BYTES);
    offset.ok_or(Error::fixed("ERR bit offset is not an integer or out of range"))
}

fn get_bit(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let field = Type::BIT.at(bit_offset(call.args[2], 1)?);
    reply.integer(field.get(&Draft::new(string(call, Access::Read)?)));
    Ok(())
}

fn set_bit(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let key = call.args[1];
    let field = Type::BIT.at(bit_offset(call.args[2], 1)?);
    let Ok(bit @ (0 | 1)) = integer(call.args[3]) else {
        return Err(Error::fixed("ERR bit is not an integer or out of range"));
    };
    let mut draft = Draft::new(string(call, Access::Edit)?);
    let old = field.set(&mut draft, bit, Overflow::Wrap).expect("wrapping refuses nothing");
    Patches::of(&draft, key).store(call, Kind::String)?;
    reply.integer(old);
    Ok(())
}

/// What the positions of a range count.
#[derive(Clone, Copy)]
enum Unit {
    Bit = 1,
    Byte = 8,
}

impl Unit {
    /// Reads the unit from the words that follow the range's positions.
    fn parse(words: &[&[u8]]) -> Result<Self> {
        match words {
            [] => Ok(Self::Byte),
            [word] if is(word, "byte") => Ok(Self::Byte),
            [word] if is(word, "bit") => Ok(Self::Bit),
            _ => Err(Error::SYNTAX),
        }
    }

    /// Returns, in bits, the range that `select` picks when it is given the value's length in this unit.
    fn bits(self, value: &[u8], select: impl FnOnce(usize) -> Range<usize>) -> Range<usize> {
        let range = select(value.len() * 8 / self as usize);
        range.start * self as usize..range.end * self as usize
    }
}

fn count(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let (bounds, unit) = match &call.args[2..] {
        [] => (Bounds { first: 0, last: -1 }, Unit::Byte),
        [first, last, unit @ ..] if unit.len() <= 1 => {
            (Bounds { first: integer(first)?, last: integer(last)? }, Unit::parse(unit)?)
        }
        _ => return Err(Error::SYNTAX),
    };
    let value = string(call, Access::Read)?;
    reply.integer(bits::count(value, unit.bits(value, |len| bounds.within(len))) as i64);
    Ok(())
}

fn position(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let args = call.args;
    let bit = match integer(args[2])? {
        bit @ (0 | 1) => bit == 1,
        _ => return Err(Error::fixed("ERR The bit argument must be 1 or 0.")),
    };
    if args.len() > 6 {
        return Err(Error::SYNTAX);
    }
    let first = args.get(3).map_or(Ok(0), |first| integer(first))?;
    let unit = Unit::parse(args.get(5..).unwrap_or_default())?;
    let last = args.get(4).map(|last| integer(last)).transpose()?;
    let found = match call.read(1, Kind::String)? {
        None => (!bit).then_some(0),
        Some(entry) => {
            let range = unit.bits(entry.value, |len| Bounds { first, last: last.unwrap_or(-1) }.clamped(len));
            // A range without an end goes on into the zeros after the value.
            let padding = (!bit && last.is_none() && !range.is_empty()).then_some(range.end);
            bits::position(entry.value, range, bit).or(padding)
        }
    };
    reply.integer(found.map_or(-1, |found| found as i64));
    Ok(())
}

fn combine(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let sources = 3..call.args.len();
    let now_ms = call.now_ms;
    let operator = match Keyword::new(call.args[1]).as_bytes() {
        b"AND" => Operator::And,
        b"OR" => Operator::Or,
        b"XOR" => Operator::Xor,
        b"NOT" if sources.len() == 1 => Operator::Not,
        b"NOT" => return Err(Error::fixed("ERR BITOP NOT must be called with a single source key.")),
        _ => return Err(Error::SYNTAX),
    };
    let mut len = 0;
    for index in sources.clone() {
        len = len.max(call.read(index, Kind::String)?.map_or(0, |entry| entry.value.len()));
    }
    if len == 0 {
        let (shard, key) = call.key();
        shard.remove(&key, now_ms);
    } else {
        Error::check_work(sources.len(), len)?;
        call.reserve(len)?;
        let values: Vec<&[u8]> = sources.map(|index| call.peek(index).map_or(&[][..], |entry| entry.value)).collect();
        let result = bits::combine(operator, &values);
        let (shard, key) = call.key();
        shard.put(&key, &result, None)?;
    }
    reply.integer(len as i64);
    Ok(())
}
