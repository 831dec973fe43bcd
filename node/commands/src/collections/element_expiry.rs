//! Deadlines on single elements: Redis 8's commands for the fields of a hash, and the same for the other collections.

use ringcache_base::{Error, Reply, Result};
use ringcache_store::Kind::{self, Hash, List, Set, SortedSet};
use ringcache_store::{Access, Collection, Element, ElementId};

use super::lists::item_at;
use crate::args::{at_least, integer, is};
use crate::handler::rows::*;
use crate::handler::{Call, Editor};
use crate::keys::expiry::Conditions;
use crate::keys::expiry::TimeUnit::{self, Millis, Seconds, UnixMillis, UnixSeconds};

/// The latest deadline that Redis allows for an element. It falls in the year 4199.
const MAX_DEADLINE_MS: i64 = (1 << 46) - 1;

/// These are the codes that a reply gives for each element.
const MISSING: i64 = -2;
const PERSISTENT: i64 = -1;
const REFUSED: i64 = 0;
const DONE: i64 = 1;
const DELETED: i64 = 2;

/// Makes the rows of the nine commands for one kind of collection.
macro_rules! group {
    ($letter:literal, $kind:expr, $list:literal) => {
        Group {
            title: "Expiry of elements",
            rows: &[
                group!(@set $letter, "expire", $kind, Seconds, "seconds", $list),
                group!(@set $letter, "pexpire", $kind, Millis, "milliseconds", $list),
                group!(@set $letter, "expireat", $kind, UnixSeconds, "unix-seconds", $list),
                group!(@set $letter, "pexpireat", $kind, UnixMillis, "unix-milliseconds", $list),
                keyed(concat!($letter, "persist"), -5, FAST_WRITE, KEY, |c, r| persist(c, r, $kind), concat!("key ", $list)),
                group!(@get $letter, "ttl", $kind, Seconds, $list),
                group!(@get $letter, "pttl", $kind, Millis, $list),
                group!(@get $letter, "expiretime", $kind, UnixSeconds, $list),
                group!(@get $letter, "pexpiretime", $kind, UnixMillis, $list),
            ],
        }
    };
    (@set $letter:literal, $name:literal, $kind:expr, $unit:expr, $time:literal, $list:literal) => {{
        let usage = concat!("key ", $time, " [NX | XX | GT | LT] ", $list);
        keyed(concat!($letter, $name), -6, FAST_STORE, KEY, |c, r| expire(c, r, $kind, $unit), usage)
    }};
    (@get $letter:literal, $name:literal, $kind:expr, $unit:expr, $list:literal) => {
        keyed(concat!($letter, $name), -5, FAST_READ, KEY, |c, r| report(c, r, $kind, $unit), concat!("key ", $list))
    };
}

pub(crate) static HASHES: Group = group!("h", Hash, "FIELDS count field...");
pub(crate) static LISTS: Group = group!("l", List, "INDEXES count index...");
pub(crate) static SETS: Group = group!("s", Set, "MEMBERS count member...");
pub(crate) static SORTED_SETS: Group = group!("z", SortedSet, "MEMBERS count member...");

/// The keyword and the event names that differ between the kinds of collection.
struct KindNames {
    list: &'static str,
    /// The keyspace events for giving a deadline, taking one away, and deleting an element.
    events: [&'static str; 3],
}

fn kind_names(kind: Kind) -> KindNames {
    match kind {
        List => KindNames { list: "INDEXES", events: ["lexpire", "lpersist", "lrem"] },
        Set => KindNames { list: "MEMBERS", events: ["sexpire", "spersist", "srem"] },
        SortedSet => KindNames { list: "MEMBERS", events: ["zexpire", "zpersist", "zrem"] },
        _ => KindNames { list: "FIELDS", events: ["hexpire", "hpersist", "hdel"] },
    }
}

/// Reads `KEYWORD count item...`, where each item has `width` words. `bad_count` is Redis's message, if it has its own.
pub(crate) fn counted<'a>(
    args: &'a [&'a [u8]],
    keyword: &str,
    width: usize,
    bad_count: Option<&'static str>,
) -> Result<&'a [&'a [u8]]> {
    let misplaced =
        || Error::rejected(format!("ERR Mandatory argument {keyword} is missing or not at the right position"));
    let [_, count, items @ ..] = args else { return Err(misplaced()) };
    if !is(args[0], keyword) {
        return Err(misplaced());
    }
    let count = at_least(1, count, bad_count.unwrap_or("ERR Number of fields must be a positive integer"))?;
    let mismatch = Error::fixed("ERR The `numfields` parameter must match the number of arguments");
    if count.checked_mul(width) == Some(items.len()) { Ok(items) } else { Err(mismatch) }
}

/// Reads the time that an element is given.
pub(crate) fn deadline_ms(call: &Call<'_, '_>, unit: TimeUnit, amount: &[u8]) -> Result<u64> {
    let amount = Some(integer(amount)?).filter(|&amount| amount >= 0);
    let amount = amount.ok_or(Error::fixed("ERR invalid expire time, must be >= 0"))?;
    let deadline_ms = unit.deadline_ms(amount, call.now_ms).filter(|&ms| ms <= MAX_DEADLINE_MS);
    deadline_ms.map(|ms| ms as u64).ok_or_else(|| TimeUnit::invalid(&call.name()))
}

/// Returns the ID of the element that each word names. A list's indexes are all resolved here, before any deletion can
/// shift its items.
fn identify<'a>(collection: Collection<'_>, words: &[&'a [u8]]) -> Result<Vec<Option<ElementId<'a>>>> {
    let id = |&word: &&'a [u8]| match collection.kind() {
        List => Ok(item_at(collection, integer(word)?).map(|item| ElementId { name: &[], order: item.order })),
        _ => Ok(Some(ElementId::named(word))),
    };
    words.iter().map(id).collect()
}

/// Sets or clears an existing element's deadline. If the deadline has already passed, the element is deleted and the
/// result is false.
pub(crate) fn set_deadline(
    editor: &mut Editor<'_>,
    id: ElementId<'_>,
    deadline_ms: Option<u64>,
    now_ms: u64,
) -> Result<bool> {
    let [given, taken, deleted] = kind_names(editor.kind()).events;
    if deadline_ms.is_some_and(|deadline_ms| deadline_ms <= now_ms) {
        editor.sink().observers.name_changes(deleted);
        editor.remove(id);
        return Ok(false);
    }
    if let Some(old) = editor.view().get(id).filter(|old| old.deadline_ms != deadline_ms) {
        let (value, order) = (old.value.to_vec(), old.order);
        editor.sink().observers.name_changes(if deadline_ms.is_some() { given } else { taken });
        editor.put(&Element { name: id.name, value: &value, order, deadline_ms })?;
    }
    Ok(true)
}

fn expire(call: &mut Call<'_, '_>, reply: &mut dyn Reply, kind: Kind, unit: TimeUnit) -> Result {
    call.get(1, kind, Access::Update)?;
    let args = call.args;
    let now_ms = call.now_ms;
    let new_ms = deadline_ms(call, unit, call.args[2])?;
    let (conditions, list) =
        Conditions::parse(&args[3..4]).map_or((Conditions::default(), &args[3..]), |given| (given, &args[4..]));
    let list = counted(list, kind_names(kind).list, 1, Some("ERR Parameter `numFields` should be greater than 0"))?;
    change(call, reply, kind, list, |editor, id, old_ms| match conditions.hold(old_ms, new_ms) {
        true => Ok(if set_deadline(editor, id, Some(new_ms), now_ms)? { DONE } else { DELETED }),
        false => Ok(REFUSED),
    })
}

fn persist(call: &mut Call<'_, '_>, reply: &mut dyn Reply, kind: Kind) -> Result {
    call.get(1, kind, Access::Update)?;
    let list = counted(&call.args[2..], kind_names(kind).list, 1, None)?;
    change(call, reply, kind, list, |editor, id, old_ms| match old_ms {
        Some(_) => set_deadline(editor, id, None, 0).map(|_| DONE),
        None => Ok(PERSISTENT),
    })
}

/// Calls `change` with each listed element that exists and its deadline, and replies with the resulting codes.
fn change(
    call: &mut Call<'_, '_>,
    reply: &mut dyn Reply,
    kind: Kind,
    list: &[&[u8]],
    change: impl Fn(&mut Editor<'_>, ElementId<'_>, Option<u64>) -> Result<i64>,
) -> Result {
    let mut editor = call.edit(1, kind)?;
    let ids = identify(editor.view(), list)?;
    let outcome = |id: Option<ElementId<'_>>| match id.and_then(|id| Some((id, editor.view().get(id)?.deadline_ms))) {
        Some((id, old_ms)) => change(&mut editor, id, old_ms),
        None => Ok(MISSING),
    };
    let outcomes: Vec<i64> = ids.into_iter().map(outcome).collect::<Result<_>>()?;
    reply.array(outcomes.len());
    outcomes.into_iter().for_each(|outcome| reply.integer(outcome));
    Ok(())
}

fn report(call: &mut Call<'_, '_>, reply: &mut dyn Reply, kind: Kind, unit: TimeUnit) -> Result {
    let args = call.args;
    let from_ms = if matches!(unit, Seconds | Millis) { call.now_ms } else { 0 };
    let unit_ms = if matches!(unit, Seconds | UnixSeconds) { 1000 } else { 1 };
    let collection = call.get(1, kind, Access::Inspect)?.map_or(Collection::empty(kind), |entry| entry.collection());
    let ids = identify(collection, counted(&args[2..], kind_names(kind).list, 1, None)?)?;
    reply.array(ids.len());
    for element in ids.into_iter().map(|id| collection.get(id?)) {
        let time = |deadline_ms: u64| deadline_ms.saturating_sub(from_ms).div_ceil(unit_ms) as i64;
        reply.integer(element.map_or(MISSING, |element| element.deadline_ms.map_or(PERSISTENT, time)));
    }
    Ok(())
}
