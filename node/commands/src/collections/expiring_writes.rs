//! Commands that read or write elements and set their deadlines in the same step.

use ringcache_base::{Error, Reply, Result, excerpt};
use ringcache_store::Kind::{self, Hash, Set, SortedSet};
use ringcache_store::{Access, Element, ElementId};

use super::element_expiry::{counted, deadline_ms, set_deadline};
use super::elements::checked_len;
use super::lists;
use super::pops::End::{self, Head, Tail};
use super::sorted_sets::parse_scores;
use crate::args::{Args, Keyword, at_least, is};
use crate::handler::Call;
use crate::handler::rows::*;
use crate::keys::expiry::TimeUnit;

#[rustfmt::skip]
pub(crate) static GROUP: Group = Group { title: "Expiry of elements", rows: &[
    keyed("hgetex", -5, FAST_WRITE, KEY, get_fields_ex, "key [TIME | PERSIST] FIELDS count field..."),
    keyed("hgetdel", -5, FAST_WRITE, KEY, get_fields_del, "key FIELDS count field...").event("hdel"),
    keyed("hsetex", -6, FAST_STORE, KEY, set_fields, "key [FNX | FXX] [TIME | KEEPTTL] FIELDS count (field value)...").event("hset"),
    keyed("lpushex", -7, PUSH, KEY, |c, r| push(c, r, Head), "key TIME ELEMENTS count item...").event("lpush"),
    keyed("rpushex", -7, PUSH, KEY, |c, r| push(c, r, Tail), "key TIME ELEMENTS count item...").event("rpush"),
    keyed("saddex", -7, FAST_STORE, KEY, |c, r| add(c, r, Set), "key TIME MEMBERS count member...").event("sadd"),
    keyed("zaddex", -8, PUSH, KEY, |c, r| add(c, r, SortedSet), "key TIME MEMBERS count (score member)...").event("zadd"),
] };

/// What a command does to the deadline of each field that it names.
#[derive(Clone, Copy, PartialEq, Eq)]
enum DeadlineChange {
    Keep,
    Remove,
    /// The field gets this deadline, in Unix milliseconds. If the deadline has already passed, the field is deleted.
    Set(u64),
}

fn get_fields_ex(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    call.get(1, Hash, Access::Update)?;
    let args = call.args;
    match TimeUnit::of_option(args[2]) {
        Some(unit) => get_fields(call, reply, &args[4..], DeadlineChange::Set(deadline_ms(call, unit, args[3])?)),
        None if is(args[2], "persist") => get_fields(call, reply, &args[3..], DeadlineChange::Remove),
        None => get_fields(call, reply, &args[2..], DeadlineChange::Keep),
    }
}

fn get_fields_del(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    call.get(1, Hash, Access::Update)?;
    get_fields(call, reply, &call.args[2..], DeadlineChange::Set(0))
}

/// Replies with the values of the listed fields, and applies `change` to the deadline of each that exists.
fn get_fields(call: &mut Call<'_, '_>, reply: &mut dyn Reply, list: &[&[u8]], change: DeadlineChange) -> Result {
    if list.len() < 2 {
        return Err(Error::arity("hgetex"));
    }
    let names = counted(list, "FIELDS", 1, None)?;
    let now_ms = call.now_ms;
    let limit = call.reply_limit();
    let hash = call.collection(1, Hash)?;
    checked_len(names.iter().map(|name| hash.find(name)), limit)?;
    let mut hash = call.edit(1, Hash)?;
    let mut values = Vec::<Option<Vec<u8>>>::new();
    for name in names {
        values.push(hash.view().find(name).map(|field| field.value.into()));
        let deadline_ms = match change {
            DeadlineChange::Keep => continue,
            DeadlineChange::Remove => None,
            DeadlineChange::Set(ms) => Some(ms),
        };
        if let Some(Some(_)) = values.last() {
            set_deadline(&mut hash, ElementId::named(name), deadline_ms, now_ms)?;
        }
    }
    reply.array(values.len());
    values.iter().for_each(|value| reply.data_or_null(value.as_deref()));
    Ok(())
}

/// The options and the field-value pairs of `HSETEX`.
struct SetFieldsOptions<'a> {
    /// This is true for `FXX`, where every field must exist, and false for `FNX`, where none may.
    must_exist: Option<bool>,
    deadline: DeadlineChange,
    pairs: &'a [[&'a [u8]; 2]],
}

impl<'a> SetFieldsOptions<'a> {
    fn parse(call: &Call<'a, '_>) -> Result<Self> {
        const TWO_TIMES: Error =
            Error::fixed("ERR Only one of EX, PX, EXAT, PXAT or KEEPTTL arguments can be specified");
        let mut args = Args::new(&call.args[2..]);
        let mut options = Self { must_exist: None, deadline: DeadlineChange::Remove, pairs: &[] };
        loop {
            let word = args.value().map_err(|_| Error::arity("hsetex"))?;
            match (Keyword::new(word).as_bytes(), TimeUnit::of_option(word)) {
                (b"FIELDS", _) => break,
                (b"FNX" | b"FXX", _) if options.must_exist.is_some() => {
                    return Err(Error::fixed("ERR Only one of FXX or FNX arguments can be specified"));
                }
                (keyword @ (b"FNX" | b"FXX"), _) => options.must_exist = Some(keyword == b"FXX"),
                (b"KEEPTTL", _) | (_, Some(_)) if options.deadline != DeadlineChange::Remove => return Err(TWO_TIMES),
                (b"KEEPTTL", _) => options.deadline = DeadlineChange::Keep,
                (_, Some(unit)) => options.deadline = DeadlineChange::Set(deadline_ms(call, unit, args.value()?)?),
                _ => return Err(Error::rejected(format!("ERR unknown argument: {}", excerpt(word, 128)))),
            }
        }
        let (count, rest) =
            args.rest().split_first().filter(|(_, rest)| rest.len() >= 2).ok_or(Error::arity("hsetex"))?;
        match (at_least(1, count, "ERR invalid number of fields")?, rest.as_chunks()) {
            (count, (pairs, [])) if count == pairs.len() => Ok(Self { pairs, ..options }),
            _ => Err(Error::arity("hsetex")),
        }
    }
}

fn set_fields(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let SetFieldsOptions { must_exist, deadline, pairs } = SetFieldsOptions::parse(call)?;
    let now_ms = call.now_ms;
    let key = call.first_key;
    let mut hash = call.edit(1, Hash)?;
    let holds = must_exist.is_none_or(|must| pairs.iter().all(|[name, _]| hash.view().find(name).is_some() == must));
    for &[name, value] in pairs.iter().filter(|_| holds) {
        let deadline_ms = match deadline {
            DeadlineChange::Keep => hash.view().find(name).and_then(|field| field.deadline_ms),
            DeadlineChange::Remove => None,
            DeadlineChange::Set(ms) => Some(ms),
        };
        match deadline_ms {
            past @ Some(ms) if ms <= now_ms => _ = set_deadline(&mut hash, ElementId::named(name), past, now_ms)?,
            deadline_ms => _ = hash.put(&Element { name, value, order: 0, deadline_ms })?,
        }
    }
    if holds && matches!(deadline, DeadlineChange::Set(ms) if ms > now_ms) {
        hash.sink().observers.announce(Some(Hash), "hexpire", &key);
    }
    reply.integer(holds.into());
    Ok(())
}

/// Reads `TIME KEYWORD count item...`. The deadline is `None` if it has passed.
fn parse_deadline_and_items<'a>(
    call: &Call<'a, '_>,
    keyword: &str,
    width: usize,
) -> Result<(Option<u64>, &'a [&'a [u8]])> {
    let deadline_ms = deadline_ms(call, TimeUnit::of_option(call.args[2]).ok_or(Error::SYNTAX)?, call.args[3])?;
    Ok((Some(deadline_ms).filter(|&ms| ms > call.now_ms), counted(&call.args[4..], keyword, width, None)?))
}

fn push(call: &mut Call<'_, '_>, reply: &mut dyn Reply, end: End) -> Result {
    let (deadline_ms, items) = parse_deadline_and_items(call, "ELEMENTS", 1)?;
    lists::push(call, reply, end, if deadline_ms.is_some() { items } else { &[] }, deadline_ms)
}

fn add(call: &mut Call<'_, '_>, reply: &mut dyn Reply, kind: Kind) -> Result {
    let width = if kind == SortedSet { 2 } else { 1 };
    let (deadline_ms, words) = parse_deadline_and_items(call, "MEMBERS", width)?;
    let mut added = 0;
    let scores = parse_scores(if kind == SortedSet { words.as_chunks().0 } else { &[] })?;
    let mut set = call.edit(1, kind)?;
    for (index, name) in words.iter().skip(width - 1).step_by(width).enumerate() {
        let order = scores.get(index).map_or(0, |&score| Element::order_of(score));
        match deadline_ms {
            Some(_) => added += i64::from(set.put(&Element { name, value: &[], order, deadline_ms })?),
            None => _ = set_deadline(&mut set, ElementId::named(name), Some(0), 0)?,
        }
    }
    reply.integer(added);
    Ok(())
}
