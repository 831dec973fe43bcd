//! `BITFIELD`, which treats a string as integers of any width.

use ringcache_base::{Error, Reply, Result};
use ringcache_store::sketch::Draft;
use ringcache_store::sketch::bitfield::{Field, Overflow, Type};
use ringcache_store::{Access, Kind};

use super::bits::bit_offset;
use super::patches::Patches;
use super::ranges::string;
use crate::args::{Args, Keyword, integer};
use crate::handler::Call;
use crate::handler::rows::*;

#[rustfmt::skip]
pub(crate) static GROUP: Group = Group { title: "Bitmaps", rows: &[
    keyed("bitfield", -2, STORE, KEY, bitfield,
        "key [GET type offset | SET type offset value | INCRBY type offset amount | OVERFLOW (WRAP | SAT | FAIL)]...")
        .event("setbit"),
    keyed("bitfield_ro", -2, FAST_READ, KEY, bitfield_ro, "key [GET type offset]..."),
] };

#[derive(Clone, Copy)]
enum Step {
    Get(Field),
    Set(Field, i64, Overflow),
    Add(Field, i64, Overflow),
}

fn bitfield(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    run(call, &parse(&call.args[2..])?, reply)
}

fn bitfield_ro(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let steps = parse(&call.args[2..])?;
    if writes(&steps) {
        return Err(Error::fixed("ERR BITFIELD_RO only supports the GET subcommand"));
    }
    run(call, &steps, reply)
}

fn writes(steps: &[Step]) -> bool {
    steps.iter().any(|step| !matches!(step, Step::Get(_)))
}

fn run(call: &mut Call<'_, '_>, steps: &[Step], reply: &mut dyn Reply) -> Result {
    let key = call.args[1];
    let mut draft = Draft::new(string(call, if writes(steps) { Access::Edit } else { Access::Read })?);
    let take = |step: &Step| match *step {
        Step::Get(field) => Some(field.get(&draft)),
        Step::Set(field, number, overflow) => field.set(&mut draft, number, overflow),
        Step::Add(field, amount, overflow) => field.add(&mut draft, amount, overflow),
    };
    let results: Vec<Option<i64>> = steps.iter().map(take).collect();
    Patches::of(&draft, key).store(call, Kind::String)?;
    reply.array(results.len());
    results.into_iter().for_each(|result| reply.integer_or_null(result));
    Ok(())
}

fn parse(args: &[&[u8]]) -> Result<Vec<Step>> {
    let mut args = Args::new(args);
    let mut steps = Vec::new();
    let mut overflow = Overflow::Wrap;
    while let Some(keyword) = args.keyword() {
        match (keyword.as_bytes(), args.rest().len()) {
            (b"GET", 2..) => steps.push(Step::Get(field(&mut args)?)),
            (b"SET", 3..) => steps.push(Step::Set(field(&mut args)?, args.integer()?, overflow)),
            (b"INCRBY", 3..) => steps.push(Step::Add(field(&mut args)?, args.integer()?, overflow)),
            (b"OVERFLOW", _) => {
                overflow = match Keyword::new(args.value()?).as_bytes() {
                    b"WRAP" => Overflow::Wrap,
                    b"SAT" => Overflow::Saturate,
                    b"FAIL" => Overflow::Fail,
                    _ => return Err(Error::fixed("ERR Invalid OVERFLOW type specified")),
                }
            }
            _ => return Err(Error::SYNTAX),
        }
    }
    Ok(steps)
}

/// Reads a type such as `i16`, and then an offset. The offset counts bits, or after `#`, fields of that type.
fn field(args: &mut Args<'_>) -> Result<Field> {
    const BAD_TYPE: Error = Error::fixed(
        "ERR Invalid bitfield type. Use something like i16 u8. Note that u64 is not supported but i64 is.",
    );
    let [sign @ (b'i' | b'u'), bits @ ..] = args.value()? else { return Err(BAD_TYPE) };
    let of = integer(bits).ok().and_then(|bits| Type::new(*sign == b'i', bits.try_into().ok()?)).ok_or(BAD_TYPE)?;
    Ok(of.at(match args.value()? {
        [b'#', fields @ ..] => bit_offset(fields, of.bits())?,
        bits => bit_offset(bits, 1)?,
    }))
}
