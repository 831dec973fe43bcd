//! Locks with fencing tokens.
//!
//! A lock is a pinned key with a deadline, whose value is its token and then its owner. The token is the slot's epoch
//! and sequence number at the grant, in hex. Tokens only grow, because each primary of a slot has a higher epoch than
//! the one before, even after the slot's data was lost.

use ringcache_base::{Error, Reply, Result};
use ringcache_engine::locks;
use ringcache_engine::observe::WakeCondition;
use ringcache_store::{Access, Kind, Retention, WriteOptions};

use super::expiry::{remaining_ms, span_ms};
use crate::args::timeout_ms;
use crate::handler::rows::*;
use crate::handler::{Call, Flags};

/// A lock command must wait for the followers. A transaction or a script is confirmed as a whole, at its own `ack`
/// level, so lock commands are refused inside them.
const LOCK: Flags = Flags::SYNC.union(Flags::NO_SCRIPT).union(Flags::NO_TRANSACTION);

#[rustfmt::skip]
pub(crate) static GROUP: Group = Group { title: "Locks", rows: &[
    keyed("lock.acquire", 4, FAST_STORE.union(LOCK), KEY, acquire, "key owner lease-ms").event("lock"),
    keyed("lock.wait", 5, STORE.union(LOCK), KEY, acquire, "key owner lease-ms timeout").event("lock").blocks(Blocking::on(WakeCondition::Vacancy)),
    keyed("lock.renew", 4, FAST_WRITE.union(LOCK), KEY, renew, "key owner lease-ms"),
    keyed("lock.release", 3, FAST_WRITE.union(LOCK), KEY, release, "key owner").and(WAKES),
    keyed("lock.info", 2, FAST_READ.union(LOCK), KEY, info, "key"),
] };

const TOKEN_BYTES: usize = 32;
const MAX_OWNER_BYTES: usize = 1024;

impl Call<'_, '_> {
    /// Fails if the first key is a lock. Commands on keys of any type call this if they would otherwise move a lock, or
    /// change how long it lasts, without its owner's knowledge.
    pub(crate) fn refuse_lock(&self) -> Result {
        if self.peek(1).is_some_and(|entry| entry.kind.is_lock_like()) { Err(Error::WRONG_TYPE) } else { Ok(()) }
    }
}

/// Replies with the token, or with null if another owner holds the lock. An owner that already holds the lock gets the
/// same token again, so the command is safe to retry.
fn acquire(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let owner = call.args[2];
    let lease_ms = span_ms(call.args[3])?;
    let deadline_ms = Some(call.now_ms + lease_ms);
    call.args[4..].iter().try_for_each(|timeout| timeout_ms(timeout).map(drop))?;
    if owner.len() > MAX_OWNER_BYTES {
        return Err(Error::rejected(format!("ERR a lock's owner is over the limit of {MAX_OWNER_BYTES} bytes")));
    }
    match call.get(1, Kind::Lock, Access::Update)?.map(|lock| split(lock.value)) {
        Some((token, holder)) if holder == owner => {
            let token = token.to_vec();
            let (shard, key) = call.key();
            shard.set_deadline(&key, deadline_ms)?;
            locks::start_lease(shard, &key, lease_ms);
            reply.data(&token);
        }
        Some(_) => reply.null(),
        None => {
            call.check_pin_quota(call.args[1].len() + TOKEN_BYTES + owner.len())?;
            // The key's slot changes with its database's placement, and the new slot may have a lower epoch.
            let placed_in = call.view.map.databases.get(call.first_key.db).placed_in;
            let (shard, key) = call.key();
            let token = format!(
                "{:016x}{:016x}",
                shard.sink.copies.epoch(key.slot).max(placed_in),
                shard.sink.copies.sequence(key.slot)
            );
            let options =
                WriteOptions { deadline_ms, keeps_ttl: false, retention: Retention { is_pinned: true, renewal: None } };
            shard.put_as(&key, Kind::Lock, &[token.as_bytes(), owner].concat(), options)?;
            locks::start_lease(shard, &key, lease_ms);
            reply.string(&token);
        }
    }
    Ok(())
}

fn renew(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let lease_ms = span_ms(call.args[3])?;
    let deadline_ms = call.now_ms + lease_ms;
    let is_held = is_held(call)?;
    if is_held {
        let (shard, key) = call.key();
        shard.set_deadline(&key, Some(deadline_ms))?;
        locks::start_lease(shard, &key, lease_ms);
    }
    reply.integer(is_held.into());
    Ok(())
}

fn release(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let is_held = is_held(call)?;
    let now_ms = call.now_ms;
    let (shard, key) = call.key();
    reply.integer((is_held && shard.remove(&key, now_ms)).into());
    Ok(())
}

fn info(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let now_ms = call.now_ms;
    let Some(lock) = call.get(1, Kind::Lock, Access::Update)? else {
        reply.null();
        return Ok(());
    };
    let (token, owner) = split(lock.value);
    reply.map(3);
    [b"owner", owner, b"token", token, b"ttl-ms"].into_iter().for_each(|data| reply.data(data));
    reply.integer(remaining_ms(Some(lock), now_ms));
    Ok(())
}

fn is_held(call: &mut Call<'_, '_>) -> Result<bool> {
    let owner = call.args[2];
    Ok(call.get(1, Kind::Lock, Access::Update)?.is_some_and(|lock| split(lock.value).1 == owner))
}

/// Splits a lock's value into its token and its owner.
fn split(value: &[u8]) -> (&[u8], &[u8]) {
    value.split_at_checked(TOKEN_BYTES).unwrap_or_default()
}
