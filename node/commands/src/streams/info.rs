//! `XINFO`, which describes a stream, its groups and their consumers.

use ringcache_base::{Error, Reply, Result};
use ringcache_store::Access;
use ringcache_store::stream::{self, Consumer, Named, Progress, Stream, StreamId};

use super::lookup::{self, SUBCOMMAND_KEY, bad_options, no_group, row};
use super::pending::consumer_name;
use super::replies::{ReplySize, write_entries, write_entry, write_id, write_number};
use crate::args::{integer, is};
use crate::handler::Call;
use crate::handler::rows::*;

#[rustfmt::skip]
pub(crate) static GROUP: Group = Group { title: "Streams", rows: &[
    row("xinfo|stream", -3, READ, SUBCOMMAND_KEY, describe_stream, "key [FULL [COUNT count]]"),
    row("xinfo|groups", 3, READ, SUBCOMMAND_KEY, list_groups, "key"),
    row("xinfo|consumers", 4, READ, SUBCOMMAND_KEY, list_consumers, "key group"),
    help("xinfo|help"),
] };

/// `FULL` lists this many entries, and this many pending entries of each group and consumer, unless `COUNT` is given.
const DEFAULT_COUNT: usize = 10;
/// What the labels of a group's or a consumer's figures take in a reply, roughly.
const LABEL_BYTES: usize = 128;

fn existing<'c>(call: &'c mut Call<'_, '_>) -> Result<&'c Stream> {
    lookup::read(call, 2, Access::Read)?.ok_or(Error::NO_SUCH_KEY)
}

fn describe_stream(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let (args, mut size) = (call.args, ReplySize::new(call.reply_limit()));
    let stream = existing(call)?;
    match args[3..] {
        [] => {}
        [full] if is(full, "full") => return describe_in_full(stream, DEFAULT_COUNT, size, reply),
        [full, option, count] if is(full, "full") && is(option, "count") => {
            let count = match integer(count)? {
                ..0 => DEFAULT_COUNT,
                0 => usize::MAX,
                count => count as usize,
            };
            return describe_in_full(stream, count, size, reply);
        }
        _ => return Err(bad_options(args)),
    }
    let ends = [("first-entry", stream.first()), ("last-entry", stream.last())];
    size.add_entries(ends.iter().filter_map(|&(_, entry)| entry))?;
    begin_stream(stream, 3, reply);
    count_field("groups", stream.groups().count(), reply);
    for (label, entry) in ends {
        reply.string(label);
        match entry {
            Some(entry) => write_entry(entry, reply),
            None => reply.null(),
        }
    }
    Ok(())
}

/// Starts the map that describes a stream, which gets `more` fields after these.
fn begin_stream(stream: &Stream, more: usize, reply: &mut dyn Reply) {
    let counters = stream.counters();
    reply.map(7 + more);
    count_field("length", stream.len(), reply);
    // Clients expect these two fields. A block is what Redis's tree has a key for.
    count_field("radix-tree-keys", stream.block_count(), reply);
    count_field("radix-tree-nodes", stream.block_count() + 1, reply);
    id_field("last-generated-id", counters.last_id, reply);
    id_field("max-deleted-entry-id", counters.max_deleted_id, reply);
    reply.string("entries-added");
    write_number(counters.entries_added, reply);
    id_field("recorded-first-entry-id", stream.first_id(), reply);
}

fn describe_in_full(stream: &Stream, count: usize, mut size: ReplySize, reply: &mut dyn Reply) -> Result {
    let len = size.add_entries(stream.range(StreamId::ALL).take(count))?;
    for group in stream.groups().iter() {
        size.add_row(group.name.len() + LABEL_BYTES)?;
        for pending in group.pending_in(None, StreamId::ALL).take(count) {
            size.add_row(consumer_name(group, &pending).len())?;
        }
        for consumer in group.consumers().iter() {
            size.add_row(consumer.name.len() + LABEL_BYTES)?;
            (0..consumer.pending_count().min(count)).try_for_each(|_| size.add_row(0))?;
        }
    }
    begin_stream(stream, 2, reply);
    reply.string("entries");
    write_entries(stream.range(StreamId::ALL), len, reply);
    reply.string("groups");
    reply.array(stream.groups().count());
    for group in stream.groups().by_name() {
        begin_named(group, 7, reply);
        progress_fields(stream, group.progress, reply);
        count_field("pel-count", group.pending_count(), reply);
        count_field("nacked-count", group.released_count(), reply);
        pending_field(group, None, count, reply);
        reply.string("consumers");
        reply.array(group.consumers().count());
        for consumer in group.consumers().by_name() {
            begin_named(consumer, 4, reply);
            time_field("seen-time", Some(consumer.activity.seen_ms), reply);
            time_field("active-time", consumer.activity.active_ms, reply);
            count_field("pel-count", consumer.pending_count(), reply);
            pending_field(group, Some(consumer), count, reply);
        }
    }
    Ok(())
}

/// Lists the first pending entries of a consumer, or those of the group, each with the name of its consumer.
fn pending_field(group: &stream::Group, consumer: Option<&Named<Consumer>>, count: usize, reply: &mut dyn Reply) {
    reply.string("pending");
    reply.array(consumer.map_or(group.pending_count(), |consumer| consumer.pending_count()).min(count));
    for pending in group.pending_in(consumer.map(|consumer| consumer.number), StreamId::ALL).take(count) {
        reply.array(3 + usize::from(consumer.is_none()));
        write_id(pending.id, reply);
        if consumer.is_none() {
            reply.data(consumer_name(group, &pending));
        }
        write_number(pending.delivered_ms(), reply);
        write_number(pending.deliveries, reply);
    }
}

fn list_groups(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let mut size = ReplySize::new(call.reply_limit());
    let stream = existing(call)?;
    stream.groups().iter().try_for_each(|group| size.add_row(group.name.len() + LABEL_BYTES))?;
    reply.array(stream.groups().count());
    for group in stream.groups().by_name() {
        begin_named(group, 5, reply);
        count_field("consumers", group.consumers().count(), reply);
        count_field("pending", group.pending_count(), reply);
        progress_fields(stream, group.progress, reply);
    }
    Ok(())
}

fn list_consumers(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let (args, now_ms, mut size) = (call.args, call.now_ms, ReplySize::new(call.reply_limit()));
    let consumers = existing(call)?.groups().find(args[3]).ok_or_else(|| no_group(args[2], args[3]))?.consumers();
    consumers.iter().try_for_each(|consumer| size.add_row(consumer.name.len() + LABEL_BYTES))?;
    reply.array(consumers.count());
    for consumer in consumers.by_name() {
        begin_named(consumer, 3, reply);
        count_field("pending", consumer.pending_count(), reply);
        time_field("idle", Some(now_ms.saturating_sub(consumer.activity.seen_ms)), reply);
        time_field("inactive", consumer.activity.active_ms.map(|ms| now_ms.saturating_sub(ms)), reply);
    }
    Ok(())
}

/// Starts the map that describes a group or a consumer, which gets `more` fields after its name.
fn begin_named<T>(named: &Named<T>, more: usize, reply: &mut dyn Reply) {
    reply.map(1 + more);
    reply.string("name");
    reply.data(&named.name);
}

/// Writes three fields.
fn progress_fields(stream: &Stream, progress: Progress, reply: &mut dyn Reply) {
    id_field("last-delivered-id", progress.last_id, reply);
    reply.string("entries-read");
    reply.integer_or_null(progress.entries_read.and_then(|read| read.try_into().ok()));
    reply.string("lag");
    reply.integer_or_null(stream.lag(progress));
}

fn count_field(label: &str, count: usize, reply: &mut dyn Reply) {
    reply.string(label);
    reply.integer(count as i64);
}

fn id_field(label: &str, id: StreamId, reply: &mut dyn Reply) {
    reply.string(label);
    write_id(id, reply);
}

/// Writes a time, or -1 if there is none.
fn time_field(label: &str, ms: Option<u64>, reply: &mut dyn Reply) {
    reply.string(label);
    reply.integer(ms.and_then(|ms| ms.try_into().ok()).unwrap_or(-1));
}
