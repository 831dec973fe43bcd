use ringcache_store::Access;

use super::args::{Args, integer};
use super::expiry::{TimeUnit, expire_or_delete, remaining_ms};
use super::{Call, Error, MAX_REPLY_BYTES, Reply, Result};

pub(super) fn get(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let now_ms = call.now_ms;
    let (shard, key) = call.key();
    reply.data_or_null(shard.get(&key, now_ms, Access::Read).map(|entry| entry.value));
    Ok(())
}

/// `GET` and `PTTL` in one step.
pub(super) fn get_pttl(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let now_ms = call.now_ms;
    let (shard, key) = call.key();
    let entry = shard.get(&key, now_ms, Access::Read);
    reply.array(2);
    reply.data_or_null(entry.map(|entry| entry.value));
    reply.integer(remaining_ms(entry, now_ms));
    Ok(())
}

pub(super) fn get_del(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    get(call, reply)?;
    let now_ms = call.now_ms;
    let (shard, key) = call.key();
    shard.remove(&key, now_ms);
    Ok(())
}

pub(super) fn get_ex(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let (options, now_ms) = (Options::parse(&call.args[2..], false)?, call.now_ms);
    let (shard, key) = call.key();
    let Some(entry) = shard.get(&key, now_ms, Access::Read) else {
        reply.null();
        return Ok(());
    };
    let deadline_ms = options.deadline_ms(entry.deadline_ms, entry.deadline_ms, now_ms, "getex")?;
    if deadline_ms == entry.deadline_ms {
        reply.data(entry.value);
        return Ok(());
    }
    let value = entry.value.to_vec();
    expire_or_delete(shard, &key, deadline_ms, now_ms)?;
    reply.data(&value);
    Ok(())
}

pub(super) fn set(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let options = if call.args.len() == 3 { Options::default() } else { Options::parse(&call.args[3..], true)? };
    set_with(call, call.args[2], &options, "set", reply)
}

pub(super) fn get_set(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    set_with(call, call.args[2], &Options { get: true, ..Options::default() }, "getset", reply)
}

pub(super) fn set_ex(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let options = Options { expiry: Some(Expiry::Given(TimeUnit::Seconds, call.args[2])), ..Options::default() };
    set_with(call, call.args[3], &options, "setex", reply)
}

pub(super) fn pset_ex(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let options = Options { expiry: Some(Expiry::Given(TimeUnit::Millis, call.args[2])), ..Options::default() };
    set_with(call, call.args[3], &options, "psetex", reply)
}

pub(super) fn set_nx(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let (value, now_ms) = (call.args[2], call.now_ms);
    let (shard, key) = call.key();
    let is_absent = shard.get(&key, now_ms, Access::Update).is_none();
    if is_absent {
        shard.put(&key, value, None)?;
    }
    reply.integer(is_absent.into());
    Ok(())
}

pub(super) fn del_if_eq(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let (expected, now_ms) = (call.args[2], call.now_ms);
    let (shard, key) = call.key();
    let is_equal = shard.get(&key, now_ms, Access::Update).is_some_and(|entry| entry.value == expected);
    reply.integer((is_equal && shard.remove(&key, now_ms)).into());
    Ok(())
}

pub(super) fn mget(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let (now_ms, words) = (call.now_ms, call.args.len());
    let mut bytes = 0;
    for index in 1..words {
        let (shard, key) = call.key_at(index);
        bytes += shard.get(&key, now_ms, Access::Update).map_or(0, |entry| entry.value.len());
    }
    if bytes > MAX_REPLY_BYTES {
        return Err(Error::REPLY_TOO_LARGE);
    }
    reply.array(words - 1);
    for index in 1..words {
        let (shard, key) = call.key_at(index);
        reply.data_or_null(shard.get(&key, now_ms, Access::Read).map(|entry| entry.value));
    }
    Ok(())
}

pub(super) fn mset(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    for index in (1..call.args.len()).step_by(2) {
        let value = call.args[index + 1];
        let (shard, key) = call.key_at(index);
        shard.put(&key, value, None)?;
    }
    reply.ok();
    Ok(())
}

#[inline]
fn set_with(call: &mut Call<'_, '_>, value: &[u8], options: &Options<'_>, name: &str, reply: &mut dyn Reply) -> Result {
    let now_ms = call.now_ms;
    let (shard, key) = call.key();
    let needs_old = options.get || options.condition.is_some() || options.expiry == Some(Expiry::Keep);
    let access = if options.get { Access::Read } else { Access::Update };
    let old = if needs_old { shard.get(&key, now_ms, access) } else { None };
    let deadline_ms = options.deadline_ms(old.and_then(|old| old.deadline_ms), None, now_ms, name)?;
    let holds = match options.condition {
        None => true,
        Some(Condition::Absent) => old.is_none(),
        Some(Condition::Present) => old.is_some(),
        Some(Condition::Equal(expected)) => old.is_some_and(|old| old.value == expected),
    };
    let old_value: Option<Vec<u8>> = old.filter(|_| options.get).map(|old| old.value.to_vec());
    if holds && deadline_ms.is_some_and(|deadline_ms| deadline_ms <= now_ms) {
        shard.remove(&key, now_ms);
    } else if holds {
        shard.put(&key, value, deadline_ms)?;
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
struct Options<'a> {
    condition: Option<Condition<'a>>,
    expiry: Option<Expiry<'a>>,
    get: bool,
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
    Persist,
    /// The number is read later, since Redis reports a syntax error before a bad number.
    Given(TimeUnit, &'a [u8]),
}

impl<'a> Options<'a> {
    /// As in Redis, an option may be repeated but not contradicted.
    fn parse(args: &'a [&'a [u8]], is_set: bool) -> Result<Self> {
        let (mut args, mut options) = (Args::new(args), Self::default());
        while let Some(keyword) = args.keyword() {
            match keyword.as_bytes() {
                b"GET" if is_set => options.get = true,
                b"NX" if is_set => options.require(Condition::Absent)?,
                b"XX" if is_set => options.require(Condition::Present)?,
                b"IFEQ" if is_set => options.require(Condition::Equal(args.value()?))?,
                b"KEEPTTL" if is_set => options.expire(Expiry::Keep)?,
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

    /// The key's new deadline. `default` is what it gets if the options do not say.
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
