//! Commands that set and report the deadline of a whole key.

use ringcache_base::{Error, Reply, Result, excerpt};
use ringcache_engine::Shard;
use ringcache_store::{Access, Entry, Key};

use crate::args::{Keyword, integer, is};
use crate::handler::Call;
use crate::handler::rows::*;

#[rustfmt::skip]
pub(crate) static GROUP: Group = Group { title: "Expiry of keys", rows: &[
    keyed("expire", -3, FAST_WRITE, KEY, expire, "key seconds [NX | XX | GT | LT]"),
    keyed("pexpire", -3, FAST_WRITE, KEY, pexpire, "key milliseconds [NX | XX | GT | LT]"),
    keyed("expireat", -3, FAST_WRITE, KEY, expire_at, "key unix-seconds [NX | XX | GT | LT]"),
    keyed("pexpireat", -3, FAST_WRITE, KEY, pexpire_at, "key unix-milliseconds [NX | XX | GT | LT]"),
    keyed("persist", 2, FAST_WRITE, KEY, persist, "key"),
    keyed("ttl", 2, FAST_READ, KEY, ttl, "key"),
    keyed("pttl", 2, FAST_READ, KEY, pttl, "key"),
    keyed("expiretime", 2, FAST_READ, KEY, expire_time, "key"),
    keyed("pexpiretime", 2, FAST_READ, KEY, pexpire_time, "key"),
] };

/// The four ways to give a time.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum TimeUnit {
    Seconds,
    Millis,
    UnixSeconds,
    UnixMillis,
}

impl TimeUnit {
    /// Converts an amount in this unit to a Unix time in milliseconds. Returns `None` on overflow.
    #[inline]
    pub(crate) fn deadline_ms(self, amount: i64, now_ms: u64) -> Option<i64> {
        let ms = if matches!(self, Self::Seconds | Self::UnixSeconds) { amount.checked_mul(1000)? } else { amount };
        if matches!(self, Self::Seconds | Self::Millis) { ms.checked_add_unsigned(now_ms) } else { Some(ms) }
    }

    /// Reads `EX`, `PX`, `EXAT` or `PXAT`.
    #[inline]
    pub(crate) fn of_option(word: &[u8]) -> Option<Self> {
        let options =
            [("ex", Self::Seconds), ("px", Self::Millis), ("exat", Self::UnixSeconds), ("pxat", Self::UnixMillis)];
        options.into_iter().find(|(name, _)| is(word, name)).map(|(_, unit)| unit)
    }

    pub(crate) fn invalid(command: &str) -> Error {
        Error::rejected(format!("ERR invalid expire time in '{command}' command"))
    }
}

/// Reads a duration in milliseconds, which must be positive.
pub(crate) fn span_ms(text: &[u8]) -> Result<u64> {
    let span_ms = Some(integer(text)?).filter(|ms| (1..1 << 48).contains(ms));
    span_ms.map(|ms| ms as u64).ok_or(Error::fixed("ERR a time in milliseconds must be from 1 to 2^48"))
}

fn expire(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    set_expiry(call, TimeUnit::Seconds, "expire", reply)
}

fn pexpire(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    set_expiry(call, TimeUnit::Millis, "pexpire", reply)
}

fn expire_at(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    set_expiry(call, TimeUnit::UnixSeconds, "expireat", reply)
}

fn pexpire_at(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    set_expiry(call, TimeUnit::UnixMillis, "pexpireat", reply)
}

fn persist(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    call.refuse_lock()?;
    let now_ms = call.now_ms;
    let (shard, key) = call.key();
    let expires = shard.get(&key, now_ms, Access::Update).is_some_and(|entry| entry.deadline_ms.is_some());
    if expires {
        shard.set_deadline(&key, None)?;
    }
    reply.integer(expires.into());
    Ok(())
}

fn ttl(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    get_expiry(call, call.now_ms, 1000, reply)
}

fn pttl(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    get_expiry(call, call.now_ms, 1, reply)
}

fn expire_time(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    get_expiry(call, 0, 1000, reply)
}

fn pexpire_time(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    get_expiry(call, 0, 1, reply)
}

/// Returns the time from `from_ms` to the entry's deadline, or -1 if it has no deadline, or -2 if there is no entry.
pub(crate) fn remaining_ms(entry: Option<Entry<'_>>, from_ms: u64) -> i64 {
    entry.map_or(-2, |entry| entry.deadline_ms.map_or(-1, |deadline_ms| (deadline_ms - from_ms) as i64))
}

/// Sets or clears an existing key's deadline. If the deadline has already passed, the key is deleted.
pub(crate) fn expire_or_delete(shard: &mut Shard, key: &Key<'_>, deadline_ms: Option<u64>, now_ms: u64) -> Result {
    if deadline_ms.is_some_and(|deadline_ms| deadline_ms <= now_ms) {
        shard.remove(key, now_ms);
    } else {
        shard.set_deadline(key, deadline_ms)?;
    }
    Ok(())
}

fn get_expiry(call: &mut Call<'_, '_>, from_ms: u64, unit_ms: u64, reply: &mut dyn Reply) -> Result {
    let now_ms = call.now_ms;
    let (shard, key) = call.key();
    let ms = remaining_ms(shard.get(&key, now_ms, Access::Inspect), from_ms);
    reply.integer(if ms < 0 { ms } else { ((ms as u64 + unit_ms / 2) / unit_ms) as i64 });
    Ok(())
}

fn set_expiry(call: &mut Call<'_, '_>, unit: TimeUnit, name: &str, reply: &mut dyn Reply) -> Result {
    call.refuse_lock()?;
    let conditions = Conditions::parse(&call.args[3..])?;
    let now_ms = call.now_ms;
    let deadline_ms = unit.deadline_ms(integer(call.args[2])?, now_ms).ok_or_else(|| TimeUnit::invalid(name))?;
    let deadline_ms = deadline_ms.max(0) as u64;
    let (shard, key) = call.key();
    let applies =
        shard.get(&key, now_ms, Access::Update).is_some_and(|old| conditions.hold(old.deadline_ms, deadline_ms));
    if applies {
        expire_or_delete(shard, &key, Some(deadline_ms), now_ms)?;
    } else if deadline_ms <= now_ms {
        shard.sink.observers.end_fill_lease((&key).into());
    }
    reply.integer(applies.into());
    Ok(())
}

/// The options `NX`, `XX`, `GT` and `LT`, which make a new deadline depend on the old one.
#[derive(Default)]
pub(crate) struct Conditions {
    persistent: bool,
    expiring: bool,
    later: bool,
    sooner: bool,
}

impl Conditions {
    pub(crate) fn parse(args: &[&[u8]]) -> Result<Self> {
        let mut conditions = Self::default();
        for arg in args {
            *match Keyword::new(arg).as_bytes() {
                b"NX" => &mut conditions.persistent,
                b"XX" => &mut conditions.expiring,
                b"GT" => &mut conditions.later,
                b"LT" => &mut conditions.sooner,
                _ => return Err(Error::rejected(format!("ERR Unsupported option {}", excerpt(arg, 128)))),
            } = true;
        }
        if conditions.persistent && (conditions.expiring || conditions.later || conditions.sooner) {
            return Err(Error::fixed("ERR NX and XX, GT or LT options at the same time are not compatible"));
        }
        if conditions.later && conditions.sooner {
            return Err(Error::fixed("ERR GT and LT options at the same time are not compatible"));
        }
        Ok(conditions)
    }

    /// Whether the conditions allow replacing `old` with `new`. A missing deadline counts as later than any other.
    pub(crate) fn hold(&self, old: Option<u64>, new: u64) -> bool {
        match old {
            None => !self.expiring && !self.later,
            Some(old) => !self.persistent && (!self.later || new > old) && (!self.sooner || new < old),
        }
    }
}
