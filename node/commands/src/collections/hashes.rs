//! Commands on hashes. Those that set the deadlines of fields are in `element_expiry.rs` and `expiring_writes.rs`.

use ringcache_base::{Error, Reply, Result};
use ringcache_store::Element;
use ringcache_store::Kind::Hash;

use super::elements::{self, Shape, checked_len};
use crate::args::integer;
use crate::handler::Call;
use crate::handler::rows::*;
use crate::strings::counters::{OVERFLOW, add_decimals, float};

#[rustfmt::skip]
pub(crate) static GROUP: Group = Group { title: "Hashes", rows: &[
    keyed("hset", -4, FAST_STORE, KEY, set, "key (field value)...").element_at(2),
    keyed("hmset", -4, FAST_STORE, KEY, |c, r| put_pairs(c, "hmset").map(|_| r.ok()), "key (field value)...").event("hset"),
    keyed("hsetnx", 4, FAST_STORE, KEY, set_nx, "key field value").event("hset"),
    keyed("hget", 3, FAST_READ, KEY, get, "key field").element_at(2),
    keyed("hmget", -3, FAST_READ, KEY, get_many, "key field...").element_at(2),
    keyed("hgetall", 2, READ, KEY, |c, r| elements::all(c, r, Hash, Shape::Map), "key"),
    keyed("hkeys", 2, READ, KEY, |c, r| elements::all(c, r, Hash, Shape::Array), "key"),
    keyed("hvals", 2, READ, KEY, |c, r| elements::all(c, r, Hash, Shape::Values), "key"),
    keyed("hlen", 2, FAST_READ, KEY, |c, r| elements::len(c, r, Hash), "key"),
    keyed("hexists", 3, FAST_READ, KEY, |c, r| elements::has(c, r, Hash), "key field").element_at(2),
    keyed("hstrlen", 3, FAST_READ, KEY, value_len, "key field"),
    keyed("hdel", -3, FAST_WRITE, KEY, |c, r| elements::remove(c, r, Hash), "key field...").element_at(2),
    keyed("hincrby", 4, FAST_STORE, KEY, incr_by, "key field increment").element_at(2),
    keyed("hincrbyfloat", 4, FAST_STORE, KEY, incr_by_float, "key field increment"),
    keyed("hrandfield", -2, READ, KEY, |c, r| elements::random(c, r, Hash, Some("withvalues")), "key [count [WITHVALUES]]"),
    keyed("hscan", -3, READ, KEY, |c, r| elements::scan(c, r, Hash), "key cursor [MATCH pattern] [COUNT count] [NOVALUES]"),
] };

fn set(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    put_pairs(call, "hset").map(|added| reply.integer(added))
}

/// Returns how many of the fields are new.
#[inline]
fn put_pairs(call: &mut Call<'_, '_>, command: &str) -> Result<i64> {
    let (pairs, []) = call.args[2..].as_chunks() else { return Err(Error::arity(command)) };
    let mut hash = call.edit(1, Hash)?;
    pairs.iter().map(|&[name, value]| Ok(i64::from(hash.put(&Element { value, ..Element::named(name) })?))).sum()
}

fn set_nx(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let field = Element { value: call.args[3], ..Element::named(call.args[2]) };
    let mut hash = call.edit(1, Hash)?;
    reply.integer((hash.view().find(field.name).is_none() && hash.put(&field)?).into());
    Ok(())
}

fn get(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let name = call.args[2];
    reply.data_or_null(call.collection_for(Hash, &[name])?.find(name).map(|field| field.value));
    Ok(())
}

fn get_many(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let names = &call.args[2..];
    let limit = call.reply_limit();
    let hash = call.collection_for(Hash, &call.args[2..])?;
    let fields: Vec<Option<Element<'_>>> = names.iter().map(|name| hash.find(name)).collect();
    reply.array(checked_len(fields.iter().copied(), limit)?);
    fields.into_iter().for_each(|field| reply.data_or_null(field.map(|field| field.value)));
    Ok(())
}

fn value_len(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let name = call.args[2];
    reply.integer(call.collection_for(Hash, &[name])?.find(name).map_or(0, |field| field.value.len() as i64));
    Ok(())
}

fn incr_by(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let amount = integer(call.args[3])?;
    let mut sum = 0;
    update(call, |old| {
        let old = integer(old).map_err(|_| Error::fixed("ERR hash value is not an integer"))?;
        sum = old.checked_add(amount).ok_or(OVERFLOW)?;
        Ok(sum.to_string())
    })?;
    reply.integer(sum);
    Ok(())
}

fn incr_by_float(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let amount = call.args[3];
    if !float(amount)?.1.is_finite() {
        return Err(Error::fixed("ERR value is NaN or Infinity"));
    }
    let sum = update(call, |old| {
        float(old).map_err(|_| Error::fixed("ERR hash value is not a float"))?;
        add_decimals(old, amount)
    })?;
    reply.string(&sum);
    Ok(())
}

/// Replaces a field's number with `next` of it, and keeps the field's deadline. A missing field counts as zero.
fn update(call: &mut Call<'_, '_>, next: impl FnOnce(&[u8]) -> Result<String>) -> Result<String> {
    let name = call.args[2];
    let mut hash = call.edit(1, Hash)?;
    let old = hash.view().find(name);
    let value = next(old.map_or(b"0", |old| old.value))?;
    let deadline_ms = old.and_then(|old| old.deadline_ms);
    hash.put(&Element { name, value: value.as_bytes(), order: 0, deadline_ms })?;
    Ok(value)
}
