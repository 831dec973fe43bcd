//! HyperLogLog commands, which estimate the number of distinct items. A HyperLogLog is stored as a string.

use ringcache_base::{Error, Reply, Result};
use ringcache_store::sketch::hyperloglog::{self, HyperLogLog, Union, Update};
use ringcache_store::{Access, Entry, Kind};

use crate::handler::Call;
use crate::handler::rows::*;
use crate::strings::patches::{Patches, replace};

#[rustfmt::skip]
pub(crate) static GROUP: Group = Group { title: "HyperLogLog", rows: &[
    keyed("pfadd", -2, FAST_STORE, KEY, add, "key [item...]"),
    keyed("pfcount", -2, COMBINE, KEYS, count, "key..."),
    keyed("pfmerge", -2, STORE, KEYS, merge, "destination [key...]").event("pfadd").stores_at(1),
] };

fn refusal(error: hyperloglog::Error) -> Error {
    Error::fixed(match error {
        hyperloglog::Error::NotHyperLogLog => "WRONGTYPE Key is not a valid HyperLogLog string value.",
        hyperloglog::Error::Corrupt => "INVALIDOBJ Corrupted HLL object detected",
    })
}

fn add(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let args = call.args;
    let entry = call.get(1, Kind::String, Access::Edit)?;
    let is_new = entry.is_none();
    let update = open(entry)?.with_items(&args[2..]).map_err(refusal)?;
    let changed = is_new || !matches!(update, Update::Unchanged);
    match update {
        Update::Unchanged if is_new => replace(call, Kind::String, HyperLogLog::EMPTY)?,
        Update::Unchanged => {}
        Update::Patched(draft) => Patches::of(&draft, args[1]).store(call, Kind::String)?,
        Update::Replaced(value) => replace(call, Kind::String, &value)?,
    }
    reply.integer(changed.into());
    Ok(())
}

fn count(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let count = if call.args.len() == 2 {
        open(call.read(1, Kind::String)?)?.count().map_err(refusal)?
    } else {
        union(call)?.count()
    };
    reply.integer(count);
    Ok(())
}

fn merge(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let union = union(call)?;
    replace(call, Kind::String, &open(call.peek(1))?.replaced_by(&union))?;
    reply.ok();
    Ok(())
}

/// Opens an entry as a HyperLogLog. A missing key counts as an empty one.
fn open(entry: Option<Entry<'_>>) -> Result<HyperLogLog<'_>> {
    HyperLogLog::open(entry.map_or(HyperLogLog::EMPTY, |entry| entry.value)).map_err(refusal)
}

/// Returns the union of the HyperLogLogs at all the command's keys.
fn union(call: &mut Call<'_, '_>) -> Result<Union> {
    let mut union = Union::default();
    for index in 1..call.args.len() {
        union.include(open(call.read(index, Kind::String)?)?).map_err(refusal)?;
    }
    Ok(union)
}
