//! Lists, acknowledges and releases pending entries: `XPENDING`, `XACK` and `XNACK`.

use std::ops::RangeInclusive;

use ringcache_base::{Error, Reply, Result, excerpt};
use ringcache_store::Access;
use ringcache_store::stream::{self, NO_CONSUMER, Pending, StreamChange, StreamId};

use super::ids::{self, Ids};
use super::lookup::{self, Editor, make_room_for_pending, no_key_or_group, row};
use super::replies::{ReplySize, write_id, write_number};
use crate::args::{Keyword, at_least, integer, is};
use crate::handler::Call;
use crate::handler::rows::*;

#[rustfmt::skip]
pub(crate) static GROUP: Group = Group { title: "Streams", rows: &[
    row("xack", -4, FAST_WRITE, KEY, acknowledge_all, "key group id..."),
    row("xnack", -7, FAST_WRITE, KEY, release, "key group (SILENT | FAIL | FATAL) IDS numids id... [RETRYCOUNT count] [FORCE]"),
    row("xpending", -3, READ, KEY, pending, "key group [[IDLE min-idle-ms] start end count [consumer]]"),
] };

/// A count of deliveries stops here. `XNACK FATAL` sets it to this.
const MAX_DELIVERIES: u64 = i64::MAX as u64;

/// Returns the count of deliveries after one more.
pub(super) fn one_more(deliveries: u64) -> u64 {
    deliveries.saturating_add(1).min(MAX_DELIVERIES)
}

/// Takes an id out of the group's pending list, and returns whether it was there.
#[inline]
pub(super) fn acknowledge(editor: &mut Editor<'_>, group: u64, id: StreamId) -> bool {
    let is_pending = editor.view().groups().get(group).is_some_and(|group| group.pending(id).is_some());
    if is_pending {
        editor.apply(StreamChange::Acknowledge { group, id });
    }
    is_pending
}

/// Returns the name of a pending entry's consumer, which is empty if the entry has been released.
pub(super) fn consumer_name<'g>(group: &'g stream::Group, pending: &Pending) -> &'g [u8] {
    group.consumers().get(pending.consumer).map_or(&[], |consumer| &consumer.name)
}

fn acknowledge_all(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let words = &call.args[3..];
    let mut count: usize = 0;
    if let Some((mut editor, group)) = lookup::edit_group(call)? {
        count = ids::ids(words)?.into_iter().filter(|&id| acknowledge(&mut editor, group, id)).count();
    }
    reply.integer(count as i64);
    Ok(())
}

/// The arguments of `XNACK`.
struct Release {
    ids: Ids,
    /// Turns the count of deliveries into what the mode asks for.
    recount: fn(u64) -> u64,
    /// If the command gives a count of deliveries, the entry gets that one, and `recount` is not used.
    deliveries: Option<u64>,
    /// Whether an entry that is not pending becomes so.
    is_forced: bool,
}

impl Release {
    fn parse(mode: &[u8], mut words: &[&[u8]]) -> Result<Self> {
        let recount: fn(u64) -> u64 = match Keyword::new(mode).as_bytes() {
            b"SILENT" => |deliveries| deliveries.saturating_sub(1),
            b"FAIL" => |deliveries| deliveries,
            b"FATAL" => |_| MAX_DELIVERIES,
            _ => return Err(Error::fixed("ERR mode must be SILENT, FAIL, or FATAL")),
        };
        let (mut ids, mut deliveries, mut is_forced) = (None, None, false);
        while let [word, rest @ ..] = words {
            words = match (Keyword::new(word).as_bytes(), rest) {
                (b"IDS", [count, after @ ..]) => {
                    let count = at_least(1, count, "ERR numids must be a positive integer")?;
                    let mismatch = Error::fixed("ERR number of IDs doesn't match numids");
                    let (own, after) = after.split_at_checked(count).ok_or(mismatch)?;
                    ids = Some(own);
                    after
                }
                (b"RETRYCOUNT", [count, after @ ..]) => {
                    let negative = Error::fixed("ERR Invalid RETRYCOUNT value, must be >= 0");
                    deliveries = Some(u64::try_from(integer(count)?).map_err(|_| negative)?);
                    after
                }
                (b"FORCE", _) => {
                    is_forced = true;
                    rest
                }
                _ => return Err(Error::rejected(format!("ERR Unrecognized XNACK option '{}'", excerpt(word, 128)))),
            };
        }
        let ids = ids::ids(ids.ok_or(Error::fixed("ERR syntax error, expected IDS keyword"))?)?;
        Ok(Self { ids, recount, deliveries, is_forced })
    }
}

/// Takes entries away from their consumers, so that any other can claim them at once.
fn release(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let args = call.args;
    let missing = || no_key_or_group(args[1], args[2], "");
    lookup::read_group(call, 1, args[2], Access::Update)?.ok_or_else(missing)?;
    let Release { ids, recount, deliveries, is_forced } = Release::parse(args[3], &args[4..])?;
    if is_forced {
        make_room_for_pending(call, ids.len())?;
    }
    let (mut editor, group) = lookup::edit_group(call)?.ok_or_else(missing)?;
    let mut released: i64 = 0;
    for id in ids {
        let (stream, found) = (editor.view(), editor.view().groups().get(group).ok_or_else(missing)?);
        let before = found.pending(id).map(|pending| pending.deliveries);
        if let Some(before) = before.or_else(|| (is_forced && stream.get(id).is_some()).then_some(0)) {
            let deliveries = deliveries.unwrap_or_else(|| recount(before));
            let pending = Pending { id, consumer: NO_CONSUMER, stamp: found.next_release_stamp(), deliveries };
            editor.apply(StreamChange::PutPending { group, pending });
            released += 1;
        }
    }
    reply.integer(released);
    Ok(())
}

/// The pending entries that `XPENDING` is to list.
struct Listing<'a> {
    min_idle_ms: u64,
    ids: RangeInclusive<StreamId>,
    count: usize,
    consumer: Option<&'a [u8]>,
}

impl<'a> Listing<'a> {
    fn parse(words: &[&'a [u8]]) -> Result<Self> {
        let (min_idle_ms, rest) = match words {
            _ if !(3..=6).contains(&words.len()) => return Err(Error::SYNTAX),
            [idle, ms, rest @ ..] if is(idle, "idle") => (integer(ms)?.max(0) as u64, rest),
            _ => (0, words),
        };
        let [start, end, count, consumer @ ..] = rest else { return Err(Error::SYNTAX) };
        let count = integer(count)?.max(0) as usize;
        Ok(Self { min_idle_ms, count, ids: ids::range(start, end)?, consumer: consumer.first().copied() })
    }
}

fn pending(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let (args, now_ms, mut size) = (call.args, call.now_ms, ReplySize::new(call.reply_limit()));
    let listing = (args.len() > 3).then(|| Listing::parse(&args[3..])).transpose()?;
    let found = lookup::read_group(call, 1, args[2], Access::Read)?;
    let (_, group) = found.ok_or_else(|| no_key_or_group(args[1], args[2], ""))?;
    let Some(Listing { min_idle_ms, ids, count, consumer }) = listing else { return summarize(group, size, reply) };
    // No consumer has the number that stands for none, so an unknown name lists nothing.
    let consumer = consumer.map(|name| group.consumers().find(name).map_or(NO_CONSUMER, |found| found.number));
    let listed =
        group.pending_in(consumer, ids).filter(|pending| pending.is_claimable(min_idle_ms, now_ms)).take(count);
    let add = |len: usize, pending: Pending| size.add_row(consumer_name(group, &pending).len()).map(|()| len + 1);
    reply.array(listed.clone().try_fold(0, add)?);
    for pending in listed {
        reply.array(4);
        write_id(pending.id, reply);
        reply.data(consumer_name(group, &pending));
        reply.integer(if pending.consumer == NO_CONSUMER { -1 } else { pending.idle_ms(now_ms) as i64 });
        write_number(pending.deliveries, reply);
    }
    Ok(())
}

/// Replies with the number of pending entries, their lowest and highest id, and how many each consumer has.
fn summarize(group: &stream::Group, mut size: ReplySize, reply: &mut dyn Reply) -> Result {
    let holders = group.consumers().by_name().filter(|consumer| consumer.pending_count() > 0);
    holders.clone().try_for_each(|consumer| size.add_row(consumer.name.len()))?;
    reply.array(4);
    reply.integer(group.pending_count() as i64);
    let Some(span) = group.pending_span() else {
        reply.null();
        reply.null();
        reply.null_array();
        return Ok(());
    };
    span.into_iter().for_each(|id| write_id(id, reply));
    reply.array(holders.clone().count());
    for consumer in holders {
        reply.array(2);
        reply.data(&consumer.name);
        reply.string(itoa::Buffer::new().format(consumer.pending_count()));
    }
    Ok(())
}
