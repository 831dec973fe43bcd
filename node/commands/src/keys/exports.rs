//! Whole keys as bytes, for `cachectl backup` and `restore`.

use ringcache_base::{Error, Reply, Result};
use ringcache_cluster::Level;
use ringcache_engine::Shard;
use ringcache_store::sketch::{bloom, count_min};
use ringcache_store::stream::{StreamChange, StreamId};
use ringcache_store::{Access, Cause, Change, Element, Export, Key, Kind, Malformed, TAG_BYTES};

use super::invalidation::MAX_TAGS;
use crate::args::Keyword;
use crate::handler::rows::*;
use crate::handler::{Call, Flags, check_collection_key};

#[rustfmt::skip]
pub(crate) static GROUP: Group = Group { title: "Keys", rows: &[
    keyed("key.export", 2, READ.union(Flags::NOT_SAMPLED), KEY, export_key, "key"),
    keyed("key.import", -4, STORE, KEY, import_key, "key (KEEP | REPLACE) part...").event("restore").needs(Need::Admin),
] };

/// Replies with the key's export, or with null if the key is missing or is a lock. A lock is left out because its token
/// would mean nothing in another cluster.
pub(super) fn export_key(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let exists = call.get_any(1, Access::Update).is_some_and(|entry| !entry.kind.is_lock_like());
    let limit = call.reply_limit();
    let (shard, key) = call.key();
    limit.check(shard.bytes_of(&key).unwrap_or(0))?;
    let bytes =
        exists.then(|| shard.export(&key, |bytes| limit.check(bytes).is_ok())).flatten().map(Export::into_bytes);
    // A stream's entries share their names in memory, so its export can be much larger than it is.
    limit.check(bytes.as_ref().map_or(0, Vec::len))?;
    reply.data_or_null(bytes.as_deref());
    Ok(())
}

/// Stores an export, which may be cut into parts so that each is within the limit on a value's size. Replies 1 if it
/// was stored, and 0 if it has expired, or if the key exists and `KEEP` was given.
fn import_key(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let replaces = match Keyword::new(call.args[2]).as_bytes() {
        b"KEEP" => false,
        b"REPLACE" => true,
        _ => return Err(Error::SYNTAX),
    };
    let bytes = call.args[3..].concat();
    let now_ms = call.now_ms;
    let max_value_bytes = call.limits().value_bytes;

    let changes = Export::changes(&bytes).map_err(invalid)?;
    let (kind, is_pinned) = check(changes.clone(), max_value_bytes).map_err(invalid)?;
    if kind == Kind::Stream {
        let allowed = call.view.map.settings.level.require(Level::SECOND, || "a stream".into());
        allowed.map_err(|why| Error::rejected(format!("ERR {why}")))?;
    }
    call.refuse_lock()?;
    if !replaces && call.get_any(1, Access::Update).is_some() {
        reply.integer(0);
        return Ok(());
    }
    if !kind.is_bytes() {
        check_collection_key(&call.first_key)?;
    }
    let (shard, key) = call.key();
    if is_pinned && !shard.retention_of(&key).is_pinned {
        call.check_pin_quota(bytes.len())?;
    }
    call.make_room(
        bytes.len() * if matches!(kind, Kind::SortedSet | Kind::Stream) { 2 } else { 1 } + MAX_TAGS * TAG_BYTES,
    )?;
    let (shard, key) = call.key();
    shard.replace_value(&key, |shard| {
        shard.discard(&key, Cause::Replaced);
        let built = changes.flatten().try_for_each(|change| apply(shard, key, change, now_ms));
        built.inspect_err(|_| shard.discard(&key, Cause::Evicted))
    })?;
    reply.integer(call.get_any(1, Access::Update).is_some().into());
    Ok(())
}

/// Gives a key the value of an export, in a shard that has no quotas.
pub(super) fn build(shard: &mut Shard, key: Key<'_>, export: &[u8], now_ms: u64) -> Result {
    let changes = Export::changes(export).map_err(invalid)?;
    check(changes.clone(), usize::MAX).map_err(invalid)?;
    shard.discard(&key, Cause::Replaced);
    changes.flatten().try_for_each(|change| apply(shard, key, change, now_ms))
}

fn invalid(Malformed(why): Malformed) -> Error {
    Error::rejected(format!("ERR this is not what KEY.EXPORT gives: {why}"))
}

/// Validates an export's changes. Returns the kind of its value, and whether the key is pinned.
fn check<'a>(
    changes: impl Iterator<Item = Result<Change<'a>, Malformed>>,
    max_bytes: usize,
) -> Result<(Kind, bool), Malformed> {
    let mut found: Option<Kind> = None;
    let mut is_pinned = false;
    let is_time = |deadline_ms: Option<u64>| deadline_ms <= Some(i64::MAX as u64);
    for change in changes {
        let is_sound = match change? {
            Change::Put { value, .. } if value.len() > max_bytes => return Err(Malformed("it is over max-value-size")),
            Change::Put { kind, value, deadline_ms, .. } => {
                found.replace(kind).is_none() && is_value_of(kind, value) && is_time(deadline_ms)
            }
            Change::PutElement { kind, element, .. } => {
                *found.get_or_insert(kind) == kind && is_element_of(kind, &element) && is_time(element.deadline_ms)
            }
            Change::Stream { change: StreamChange::Create, .. } => found.replace(Kind::Stream).is_none(),
            Change::Stream { change, .. } => found == Some(Kind::Stream) && is_part_of_stream(change),
            Change::Deadline { deadline_ms, .. } => is_time(deadline_ms),
            Change::Retain { retention, .. } => {
                is_pinned |= retention.is_pinned;
                found.is_some_and(|kind| {
                    kind.is_collection() || retention.renewal.is_none_or(|renewal| !renewal.of_elements)
                })
            }
            Change::Tag { tags, .. } => tags.len() <= MAX_TAGS,
            _ => false,
        };
        if !is_sound {
            return Err(Malformed("a part of it makes no sense"));
        }
    }
    Ok((found.ok_or(Malformed("it has no value"))?, is_pinned))
}

fn is_value_of(kind: Kind, value: &[u8]) -> bool {
    match kind {
        Kind::Bloom => bloom::Bloom::open(value).is_ok(),
        Kind::CountMin => count_min::CountMin::open(value).is_ok(),
        Kind::String => true,
        Kind::Lock | Kind::Hash | Kind::List | Kind::Set | Kind::SortedSet | Kind::Stream => false,
    }
}

fn is_element_of(kind: Kind, element: &Element<'_>) -> bool {
    let scores = Element::order_of(f64::NEG_INFINITY)..=Element::order_of(f64::INFINITY);
    match kind {
        Kind::Hash => element.order == 0,
        Kind::Set => element.order == 0 && element.value.is_empty(),
        Kind::SortedSet => scores.contains(&element.order) && element.value.is_empty(),
        Kind::List => true,
        Kind::String | Kind::Bloom | Kind::CountMin | Kind::Lock | Kind::Stream => false,
    }
}

/// An export only adds to a stream, and each of its numbers must fit a reply.
fn is_part_of_stream(change: StreamChange<'_>) -> bool {
    let fits = |number: u64| i64::try_from(number).is_ok();
    match change {
        StreamChange::SetCounters(counters) => fits(counters.entries_added),
        StreamChange::PutEntry(entry) => entry.id != StreamId::ZERO,
        StreamChange::PutGroup { progress, .. } => progress.entries_read.is_none_or(fits),
        StreamChange::PutConsumer { activity, .. } => fits(activity.seen_ms) && activity.active_ms.is_none_or(fits),
        StreamChange::PutPending { pending, .. } => fits(pending.stamp) && fits(pending.deliveries),
        _ => false,
    }
}

fn apply(shard: &mut Shard, key: Key<'_>, change: Change<'_>, now_ms: u64) -> Result {
    match change {
        Change::PutElement { element, .. } if element.deadline_ms.is_some_and(|ms| ms <= now_ms) => {}
        // A list's items are exported from head to tail, so each is appended, and this list gives it a new order label.
        Change::PutElement { kind: Kind::List, element, .. } => {
            let mut list = shard.edit(key, Kind::List, 0).ok_or(Error::WRONG_TYPE)?;
            list.insert_item(usize::MAX, element.value, element.deadline_ms)?;
        }
        _ => shard.apply(key.slot, change.with_key(key.db, key.bytes))?,
    }
    Ok(())
}
