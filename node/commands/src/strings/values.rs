//! Commands that read or write a whole string: `GET`, `SET` and their variants.

use ringcache_base::{Error, KeyPositions, Reply, Result};
use ringcache_store::{Access, Kind, Retention, Tag, WriteOptions};

use crate::args::{Args, integer};
use crate::handler::rows::*;
use crate::handler::{Call, Merge};
use crate::keys::expiry::{TimeUnit, expire_or_delete, remaining_ms};
use crate::keys::invalidation::add_tag;
use crate::keys::retention::renewal;

const PAIRS: KeyPositions = KeyPositions { step: 2, ..KEYS };

#[rustfmt::skip]
pub(crate) static GROUP: Group = Group { title: "Strings", rows: &[
    keyed("get", 2, FAST_READ, KEY, get, "key"),
    keyed("getpttl", 2, FAST_READ, KEY, get_pttl, "key"),
    keyed("getex", -2, FAST_WRITE, KEY, get_ex, "key [TIME | PERSIST]"),
    keyed("getdel", 2, FAST_WRITE, KEY, get_del, "key"),
    keyed("getset", 3, FAST_STORE, KEY, get_set, "key value").event("set"),
    keyed("set", -3, QUICK_STORE, KEY, set, "key value [NX | XX | IFEQ expected] [GET] [TIME | KEEPTTL | RENEWAL] [PIN] [TAG tag]..."),
    keyed("setnx", 3, FAST_STORE, KEY, set_nx, "key value").event("set"),
    keyed("setex", 4, QUICK_STORE, KEY, set_ex, "key seconds value").event("set"),
    keyed("psetex", 4, QUICK_STORE, KEY, pset_ex, "key milliseconds value").event("set"),
    keyed("delifeq", 3, FAST_WRITE, KEY, del_if_eq, "key expected"),
    keyed("mget", -2, FAST_READ, KEYS, mget, "key...").split(Merge::ByKey),
    keyed("mset", -3, STORE, PAIRS, mset, "(key value)...").split(Merge::Ok).event("set"),
    keyed("msetnx", -3, STORE, PAIRS, mset_nx, "(key value)...").event("set"),
] };

fn get(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    reply.data_or_null(call.read(1, Kind::String)?.map(|entry| entry.value));
    Ok(())
}

/// Replies with the results of `GET` and `PTTL` in one step.
fn get_pttl(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let now_ms = call.now_ms;
    let entry = call.read(1, Kind::String)?;
    reply.array(2);
    reply.data_or_null(entry.map(|entry| entry.value));
    reply.integer(remaining_ms(entry, now_ms));
    Ok(())
}

fn get_del(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    get(call, reply)?;
    let now_ms = call.now_ms;
    let (shard, key) = call.key();
    shard.remove(&key, now_ms);
    Ok(())
}

fn get_ex(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let options = StringOptions::parse(&call.args[2..], false)?;
    let now_ms = call.now_ms;
    let Some(entry) = call.read(1, Kind::String)? else {
        reply.null();
        return Ok(());
    };
    let deadline_ms = options.deadline_ms(entry.deadline_ms, entry.deadline_ms, now_ms, "getex")?;
    if deadline_ms == entry.deadline_ms && (options.expiry.is_none() || entry.retention.renewal.is_none()) {
        reply.data(entry.value);
        return Ok(());
    }
    let value = entry.value.to_vec();
    let (shard, key) = call.key();
    expire_or_delete(shard, &key, deadline_ms, now_ms)?;
    reply.data(&value);
    Ok(())
}

fn set(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let options =
        if call.args.len() == 3 { StringOptions::default() } else { StringOptions::parse(&call.args[3..], true)? };
    set_with(call, call.args[2], &options, "set", reply)
}

fn get_set(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    set_with(call, call.args[2], &StringOptions { get: true, ..StringOptions::default() }, "getset", reply)
}

fn set_ex(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let options =
        StringOptions { expiry: Some(Expiry::Given(TimeUnit::Seconds, call.args[2])), ..StringOptions::default() };
    set_with(call, call.args[3], &options, "setex", reply)
}

fn pset_ex(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let options =
        StringOptions { expiry: Some(Expiry::Given(TimeUnit::Millis, call.args[2])), ..StringOptions::default() };
    set_with(call, call.args[3], &options, "psetex", reply)
}

fn set_nx(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let value = call.args[2];
    let now_ms = call.now_ms;
    let (shard, key) = call.key();
    let is_absent = shard.get(&key, now_ms, Access::Update).is_none();
    if is_absent {
        shard.put(&key, value, None)?;
    }
    reply.integer(is_absent.into());
    Ok(())
}

fn del_if_eq(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let expected = call.args[2];
    let now_ms = call.now_ms;
    let is_equal = call.get(1, Kind::String, Access::Update)?.is_some_and(|entry| entry.value == expected);
    let (shard, key) = call.key();
    reply.integer((is_equal && shard.remove(&key, now_ms)).into());
    Ok(())
}

fn mget(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let now_ms = call.now_ms;
    let words = call.args.len();
    let mut bytes = 0;
    for index in 1..words {
        let (shard, key) = call.key_at(index);
        bytes += shard.get(&key, now_ms, Access::Update).map_or(0, |entry| entry.value.len());
    }
    call.reply_limit().check(bytes)?;
    reply.array(words - 1);
    for index in 1..words {
        let (shard, key) = call.key_at(index);
        let entry = shard.get(&key, now_ms, Access::Read).filter(|entry| entry.kind == Kind::String);
        reply.data_or_null(entry.map(|entry| entry.value));
    }
    Ok(())
}

fn mset(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    check_pairs(call)?;
    put_pairs(call).map(|()| reply.ok())
}

fn mset_nx(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    check_pairs(call)?;
    let are_absent = PAIRS.indexes(call.args).all(|index| call.get_any(index, Access::Update).is_none());
    if are_absent {
        put_pairs(call)?;
    }
    reply.integer(are_absent.into());
    Ok(())
}

fn check_pairs(call: &Call<'_, '_>) -> Result {
    if PAIRS.has_complete_groups(call.args.len()) { Ok(()) } else { Err(Error::arity(&call.name())) }
}

fn put_pairs(call: &mut Call<'_, '_>) -> Result {
    for index in PAIRS.indexes(call.args) {
        let value = call.args[index + 1];
        let (shard, key) = call.key_at(index);
        shard.put(&key, value, None)?;
    }
    Ok(())
}

#[inline]
fn set_with(
    call: &mut Call<'_, '_>,
    value: &[u8],
    options: &StringOptions<'_>,
    name: &str,
    reply: &mut dyn Reply,
) -> Result {
    let now_ms = call.now_ms;
    let (shard, key) = call.key();
    if options.retention.is_pinned && !shard.retention_of(&key).is_pinned {
        call.check_pin_quota(call.args[1].len() + value.len())?;
    }
    let (shard, key) = call.key();
    let needs_old = options.get || options.condition.is_some() || options.expiry == Some(Expiry::Keep);
    let access = if options.get { Access::Read } else { Access::Update };
    let old = if needs_old { shard.get(&key, now_ms, access) } else { None };
    let deadline_ms = options.deadline_ms(old.and_then(|old| old.deadline_ms), None, now_ms, name)?;
    let reads_value = options.get || matches!(options.condition, Some(Condition::Equal(_)));
    if reads_value && old.is_some_and(|old| old.kind != Kind::String) {
        return Err(Error::WRONG_TYPE);
    }
    let holds = match options.condition {
        None => true,
        Some(Condition::Absent) => old.is_none(),
        Some(Condition::Present) => old.is_some(),
        Some(Condition::Equal(expected)) => old.is_some_and(|old| old.value == expected),
    };
    let is_missing = old.is_none();
    let old_value: Option<Vec<u8>> = old.filter(|_| options.get).map(|old| old.value.to_vec());
    if holds && deadline_ms.is_some_and(|deadline_ms| deadline_ms <= now_ms) {
        shard.remove(&key, now_ms);
    } else if holds {
        let keeps_ttl = options.expiry == Some(Expiry::Keep);
        shard.put_as(
            &key,
            Kind::String,
            value,
            WriteOptions { deadline_ms, keeps_ttl, retention: options.retention },
        )?;
        if !options.tags.is_empty() {
            shard.set_tags(&key, &options.tags);
        }
        if let Some(Expiry::Given(..)) = options.expiry {
            shard.sink.observers.announce(None, "expire", &key);
        }
    } else if is_missing {
        // The client tried to update the value in case it was cached. So its source has changed, and a value that is
        // being loaded under a fill lease may be stale.
        shard.sink.observers.end_fill_lease((&key).into());
    }
    if holds && !options.get {
        reply.ok()
    } else {
        reply.data_or_null(old_value.as_deref())
    }
    Ok(())
}

/// The options of `SET` and `GETEX`.
#[derive(Default)]
struct StringOptions<'a> {
    condition: Option<Condition<'a>>,
    expiry: Option<Expiry<'a>>,
    get: bool,
    retention: Retention,
    tags: Vec<Tag>,
}

#[derive(Clone, Copy)]
enum Condition<'a> {
    Absent,
    Present,
    Equal(&'a [u8]),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Expiry<'a> {
    Keep,
    /// The key gets no deadline, unless a renewal gives it one.
    Persist,
    /// The number is read later, since Redis reports a syntax error before a bad number.
    Given(TimeUnit, &'a [u8]),
}

impl<'a> StringOptions<'a> {
    /// As in Redis, an option may be repeated but not contradicted.
    fn parse(args: &'a [&'a [u8]], is_set: bool) -> Result<Self> {
        let mut args = Args::new(args);
        let mut options = Self::default();
        while let Some(keyword) = args.keyword() {
            match keyword.as_bytes() {
                b"GET" if is_set => options.get = true,
                b"NX" if is_set => options.require(Condition::Absent)?,
                b"XX" if is_set => options.require(Condition::Present)?,
                b"IFEQ" if is_set => options.require(Condition::Equal(args.value()?))?,
                b"KEEPTTL" if is_set => options.expire(Expiry::Keep)?,
                b"TAG" if is_set => add_tag(&mut options.tags, args.value()?)?,
                b"PIN" if is_set => options.retention.is_pinned = true,
                word @ (b"SLIDING" | b"ADAPTIVE") if is_set => {
                    options.retention.renewal = Some(renewal(&mut args, word == b"SLIDING")?);
                    options.expire(Expiry::Persist)?;
                }
                b"PERSIST" if !is_set => options.expire(Expiry::Persist)?,
                b"EX" => options.expire(Expiry::Given(TimeUnit::Seconds, args.value()?))?,
                b"PX" => options.expire(Expiry::Given(TimeUnit::Millis, args.value()?))?,
                b"EXAT" => options.expire(Expiry::Given(TimeUnit::UnixSeconds, args.value()?))?,
                b"PXAT" => options.expire(Expiry::Given(TimeUnit::UnixMillis, args.value()?))?,
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(options)
    }

    fn require(&mut self, condition: Condition<'a>) -> Result {
        match self.condition.replace(condition) {
            Some(earlier) if std::mem::discriminant(&earlier) != std::mem::discriminant(&condition) => {
                Err(Error::SYNTAX)
            }
            _ => Ok(()),
        }
    }

    fn expire(&mut self, expiry: Expiry<'a>) -> Result {
        match (self.expiry.replace(expiry), expiry) {
            (Some(Expiry::Given(earlier, _)), Expiry::Given(unit, _)) if earlier == unit => Ok(()),
            (Some(earlier), _) if earlier != expiry => Err(Error::SYNTAX),
            _ => Ok(()),
        }
    }

    /// Returns the key's new deadline, which is `default` if the options give no expiry.
    #[inline]
    fn deadline_ms(&self, current: Option<u64>, default: Option<u64>, now_ms: u64, name: &str) -> Result<Option<u64>> {
        match self.expiry {
            None => Ok(default),
            Some(Expiry::Keep) => Ok(current),
            Some(Expiry::Persist) => Ok(None),
            Some(Expiry::Given(unit, amount)) => {
                let deadline_ms =
                    Some(integer(amount)?).filter(|&amount| amount > 0).and_then(|n| unit.deadline_ms(n, now_ms));
                deadline_ms.map(|ms| Some(ms as u64)).ok_or_else(|| TimeUnit::invalid(name))
            }
        }
    }
}
