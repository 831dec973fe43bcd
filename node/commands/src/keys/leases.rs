//! Fill leases: when several clients miss the same key, one gets the lease and loads the value, and the rest wait.

use ringcache_base::{Error, Reply, Result, clock};
use ringcache_engine::observe::{FillLease, WakeCondition};
use ringcache_store::{Access, Kind, Tag, WriteOptions};

use super::expiry::{remaining_ms, span_ms};
use super::invalidation::add_tag;
use crate::args::{Args, integer, timeout_ms};
use crate::handler::Call;
use crate::handler::rows::*;

#[rustfmt::skip]
pub(crate) static GROUP: Group = Group { title: "Fill leases", rows: &[
    keyed("lease.get", -3, FAST_WRITE, KEY, |c, r| get(c, r, false), "key lease-ms [REFRESH ttl-ms] [TAG tag]... [QUIET]"),
    keyed("lease.wait", -4, WRITE, KEY, |c, r| get(c, r, true), "key lease-ms [REFRESH ttl-ms] [TAG tag]... timeout")
        .blocks(Blocking::on(WakeCondition::Fill)),
    keyed("lease.fill", -4, STORE, KEY, fill, "key token value [ttl-ms]").event("set"),
    keyed("lease.renew", 4, FAST_WRITE, KEY, renew, "key token lease-ms"),
    keyed("lease.release", 3, FAST_WRITE, KEY, release, "key token"),
] };

/// Tokens stay below this so that a JavaScript number can hold one exactly.
const MAX_TOKEN: i64 = 1 << 53;
const TOO_MANY_LEASES: Error = Error::fixed("ERR leases would take more than 1/32 of this node's --max-memory");

/// Replies with the value, its TTL as `PTTL` gives it, and a token. The token is zero unless the caller has been
/// granted the lease and should load the value.
fn get(call: &mut Call<'_, '_>, reply: &mut dyn Reply, waits: bool) -> Result {
    let args = call.args;
    let now_ms = call.now_ms;
    let (options, timeout) = args[3..].split_at(args.len() - 3 - usize::from(waits));
    timeout.iter().try_for_each(|timeout| timeout_ms(timeout).map(drop))?;
    let monotonic_ms = clock::monotonic();
    let until_ms = monotonic_ms + span_ms(args[2])?;
    let mut options = Args::new(options);
    let mut refresh_ms = -1;
    let mut tags = Vec::<Tag>::new();
    let mut is_quiet = waits;
    while let Some(keyword) = options.keyword() {
        match keyword.as_bytes() {
            b"REFRESH" => refresh_ms = options.integer()?,
            b"TAG" => add_tag(&mut tags, options.value()?)?,
            b"QUIET" => is_quiet = true,
            _ => return Err(Error::SYNTAX),
        }
    }
    let entry = call.get(1, Kind::String, if is_quiet { Access::Update } else { Access::Read })?;
    let ttl_ms = remaining_ms(entry, now_ms);
    let is_wanted = entry.is_none() || refresh_ms >= if ttl_ms < 0 { i64::MAX } else { ttl_ms };
    let (shard, key) = call.key();
    let epoch = shard.sink.copies.epoch(key.slot);
    let leases = &mut shard.sink.observers.leases;
    let mut token = 0;
    if is_wanted && leases.held_until_ms((&key).into(), epoch, monotonic_ms).is_none() {
        token = rand::random_range(1..MAX_TOKEN);
        if !leases.grant((&key).into(), FillLease { token, until_ms, epoch, key: key.bytes.into(), tags }) {
            return Err(TOO_MANY_LEASES);
        }
    } else if is_wanted && waits {
        reply.null_array();
        return Ok(());
    }
    reply.array(3);
    reply.data_or_null(call.peek(1).map(|entry| entry.value));
    reply.integer(ttl_ms);
    reply.integer(token);
    Ok(())
}

fn fill(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let value = call.args[3];
    let now_ms = call.now_ms;
    let deadline_ms = match call.args[4..] {
        [] => None,
        [ttl] => Some(now_ms + span_ms(ttl)?),
        _ => return Err(Error::SYNTAX),
    };
    let tags = held_lease(call)?.map(|lease| lease.tags.clone());
    if let Some(tags) = &tags {
        let (shard, key) = call.key();
        shard.put_as(&key, Kind::String, value, WriteOptions { deadline_ms, ..WriteOptions::default() })?;
        if !tags.is_empty() {
            shard.set_tags(&key, tags);
        }
    }
    reply.integer(tags.is_some().into());
    Ok(())
}

fn renew(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let until_ms = clock::monotonic() + span_ms(call.args[3])?;
    reply.integer(held_lease(call)?.map(|lease| lease.until_ms = until_ms).is_some().into());
    Ok(())
}

fn release(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let is_held = held_lease(call)?.is_some();
    if is_held {
        let (shard, key) = call.key();
        shard.sink.observers.end_fill_lease((&key).into());
    }
    reply.integer(is_held.into());
    Ok(())
}

/// Returns the fill lease that the command's token names, unless that lease has been voided.
fn held_lease<'c>(call: &'c mut Call<'_, '_>) -> Result<Option<&'c mut FillLease>> {
    let token = integer(call.args[2])?;
    let (shard, key) = call.key();
    let epoch = shard.sink.copies.epoch(key.slot);
    Ok(shard.sink.observers.leases.get((&key).into(), epoch, token))
}
