//! `KEYS` and `SCAN`.
//!
//! A cursor is a slot and a position within it, which mean the same on every node. So a scan carries on through moves
//! and failovers, and its cursor fits the 53 bits that a JavaScript client can hold.

use std::ops::ControlFlow;

use rand::seq::IteratorRandom;
use ringcache_base::{Error, Reply, Result, glob};
use ringcache_cluster::{Slots, Views};
use ringcache_proto::SLOT_COUNT;
use ringcache_proto::v1::value::Kind;
use ringcache_proto::v1::{Null, Value};

use crate::args::{Args, borrow, is, number};
use crate::handler::rows::*;
use crate::handler::{Merge, Request, Sweep};

#[rustfmt::skip]
pub(crate) static GROUP: Group = Group { title: "Keys", rows: &[
    sweep("keys", 2, READ, keys, Merge::Concatenate, "pattern").needs(Need::Login),
    waiting("scan", -2, READ, awaited!(scan; views), "cursor [MATCH pattern] [COUNT count] [TYPE type]").with_every_shard(scan_with_every_shard),
    waiting("randomkey", 1, READ, awaited!(random_key; views), "").with_every_shard(random_key_with_every_shard),
    sweep(STEP, -2, READ.union(INTERNAL), step, Merge::List, ""),
] };

/// This internal command scans one range of slots. It takes `SCAN`'s arguments, and replies with the next cursor, the
/// number of keys that it examined, and the keys that matched.
const STEP: &str = "ringcache.scan";

pub(crate) const TOO_COSTLY: Error =
    Error::fixed("ERR the pattern is too costly to match against a long name (max-pattern-cost)");

const POSITION_BITS: u32 = 32;
const END: u64 = (SLOT_COUNT as u64) << POSITION_BITS;
/// A larger `COUNT` is taken as this, to bound the work and the reply.
const MAX_COUNT: i64 = 100_000;
const FIRST_WINDOW_SLOTS: u16 = 16;

struct Query<'a> {
    cursor: u64,
    count: i64,
    pattern: &'a [u8],
    type_name: Option<&'a [u8]>,
}

impl<'a> Query<'a> {
    fn parse(args: &'a [&'a [u8]]) -> Result<Self> {
        let cursor = cursor(args[1])?.min(END);
        let mut args = Args::new(&args[2..]);
        let mut query = Self { cursor, count: 10, pattern: b"*", type_name: None };
        while let Some(keyword) = args.keyword() {
            match keyword.as_bytes() {
                b"COUNT" => query.count = checked_count(args.integer()?)?,
                b"MATCH" => query.pattern = checked_pattern(args.value()?)?,
                b"TYPE" => query.type_name = Some(args.value()?),
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(query)
    }
}

pub(crate) fn cursor(text: &[u8]) -> Result<u64> {
    str::from_utf8(text).ok().and_then(|text| text.parse().ok()).ok_or(Error::fixed("ERR invalid cursor"))
}

pub(crate) fn checked_count(count: i64) -> Result<i64> {
    if count > 0 { Ok(count.min(MAX_COUNT)) } else { Err(Error::SYNTAX) }
}

pub(crate) fn checked_pattern(pattern: &[u8]) -> Result<&[u8]> {
    let too_long = Error::fixed("ERR the pattern is over the limit of 4 KiB");
    if pattern.len() <= glob::MAX_PATTERN_BYTES { Ok(pattern) } else { Err(too_long) }
}

fn keys(sweep: &mut Sweep<'_>, reply: &mut dyn Reply) -> Result {
    let query = Query { cursor: 0, count: i64::MAX, pattern: checked_pattern(sweep.args[1])?, type_name: None };
    write_keys(&walk(sweep, &query)?.keys, reply);
    Ok(())
}

fn step(sweep: &mut Sweep<'_>, reply: &mut dyn Reply) -> Result {
    let page = walk(sweep, &Query::parse(sweep.args)?)?;
    reply.array(3);
    reply.integer(page.cursor as i64);
    reply.integer(page.examined);
    write_keys(&page.keys, reply);
    Ok(())
}

/// Runs `SCAN` inside a script or transaction that holds every slot of the database.
fn scan_with_every_shard(sweep: &mut Sweep<'_>, reply: &mut dyn Reply) -> Result {
    let page = walk(sweep, &Query::parse(sweep.args)?)?;
    reply.array(2);
    let is_finished = page.cursor >= u64::from(sweep.slots.end) << POSITION_BITS;
    reply.string(&if is_finished { 0 } else { page.cursor }.to_string());
    write_keys(&page.keys, reply);
    Ok(())
}

/// Steps through ever wider windows of slots, each on all its nodes at once, so that empty slots pass quickly.
async fn scan(Request { args, session, router }: Request<'_>, views: &Views) -> Result<Value> {
    let Query { cursor, count, .. } = Query::parse(&borrow(args))?;
    let slots = views.layout().slots_of(session.db);
    let end = u64::from(slots.end) << POSITION_BITS;
    let mut cursor = cursor.max(u64::from(slots.start) << POSITION_BITS);
    let step = session.command([STEP.into()].into_iter().chain(args[1..].iter().cloned()).collect());
    let mut keys = Vec::new();
    let mut examined = 0;
    let mut width = FIRST_WINDOW_SLOTS;
    while cursor < end && examined < count {
        let first = (cursor >> POSITION_BITS) as u16;
        let window = first..(first + width).min(slots.end);
        let pages = router.sweep(step.clone(), vec![window.clone()]).await;
        if pages.as_error().is_some() {
            return Ok(pages);
        }
        cursor = u64::from(window.end) << POSITION_BITS;
        for page in pages.into_items() {
            let mut page = page.into_items().into_iter();
            let mut integer = || page.next().and_then(|item| item.as_integer()).unwrap_or(0);
            let next = integer() as u64;
            examined += integer();
            keys.extend(page.flat_map(Value::into_items));
            if examined >= count {
                cursor = next;
                break;
            }
        }
        width = width.saturating_mul(4).min(SLOT_COUNT);
    }
    Ok(Value::from_iter([Kind::Data(number(if cursor < end { cursor } else { 0 })).into(), Value::from_iter(keys)]))
}

/// Picks one of the first few keys after a random cursor. If there are none, it scans again from the start.
async fn random_key(Request { session, router, .. }: Request<'_>, views: &Views) -> Result<Value> {
    for mut cursor in [number(random_cursor(views.layout().slots_of(session.db))), number(0)] {
        loop {
            let page = scan(Request { args: &["scan".into(), cursor], session, router }, views).await?;
            if page.as_error().is_some() {
                return Ok(page);
            }
            let [next, keys] = page.into_items().try_into().unwrap_or_default();
            if let Some(key) = keys.into_items().into_iter().choose(&mut rand::rng()) {
                return Ok(key);
            }
            cursor = match next.kind {
                Some(Kind::Data(next)) if next != "0" => next,
                _ => break,
            };
        }
    }
    Ok(Kind::Null(Null::default()).into())
}

/// Runs `RANDOMKEY` inside a script or transaction that holds every slot of the database.
fn random_key_with_every_shard(sweep: &mut Sweep<'_>, reply: &mut dyn Reply) -> Result {
    for mut cursor in [random_cursor(sweep.slots.clone()), 0] {
        while cursor < u64::from(sweep.slots.end) << POSITION_BITS {
            let page = walk(sweep, &Query { cursor, count: 10, pattern: b"*", type_name: None })?;
            if let Some(key) = page.keys.iter().choose(&mut rand::rng()) {
                reply.data(key);
                return Ok(());
            }
            if page.examined == 0 {
                break;
            }
            cursor = page.cursor;
        }
    }
    reply.null();
    Ok(())
}

fn random_cursor(slots: Slots) -> u64 {
    rand::random_range(u64::from(slots.start) << POSITION_BITS..u64::from(slots.end) << POSITION_BITS)
}

struct Page {
    cursor: u64,
    examined: i64,
    keys: Vec<Box<[u8]>>,
    is_too_costly: bool,
}

fn walk(sweep: &mut Sweep<'_>, query: &Query<'_>) -> Result<Page> {
    let db = sweep.db;
    let now_ms = sweep.now_ms;
    let caller = sweep.caller;
    let cost = sweep.map.settings.limits.pattern_cost;
    let mut page = Page { cursor: query.cursor, examined: 0, keys: Vec::new(), is_too_costly: false };
    let continue_or_stop = |page: &Page| {
        if page.examined < query.count && !page.is_too_costly {
            ControlFlow::Continue(())
        } else {
            ControlFlow::Break(())
        }
    };
    sweep.try_each(|shard, slot| {
        let start = u64::from(slot) << POSITION_BITS;
        let Ok(from) = u32::try_from(query.cursor.saturating_sub(start)) else { return ControlFlow::Continue(()) };
        let next = shard.scan(slot, db, from, |entry| {
            page.examined += 1;
            let is_wanted = query.type_name.is_none_or(|name| is(name, entry.kind.name()));
            match if caller.may(entry.key, false) { glob::matches(query.pattern, entry.key, cost) } else { Some(false) }
            {
                Some(true) if is_wanted && !entry.is_expired(now_ms) => page.keys.push(entry.key.into()),
                Some(_) => {}
                None => page.is_too_costly = true,
            }
            continue_or_stop(&page)
        });
        page.cursor = start + next.map_or(1 << POSITION_BITS, u64::from);
        continue_or_stop(&page)
    });
    if page.is_too_costly { Err(TOO_COSTLY) } else { Ok(page) }
}

fn write_keys(keys: &[Box<[u8]>], reply: &mut dyn Reply) {
    reply.array(keys.len());
    keys.iter().for_each(|key| reply.data(key));
}
