//! Finds the stream, the group and the consumer that a command names.

use ringcache_base::{Error, KeyPositions, Reply, Result, excerpt};
use ringcache_cluster::Level;
use ringcache_engine::Sink;
use ringcache_store::stream::{Activity, Group, MAX_NAME_BYTES, Named, PENDING_BYTES, Stream, StreamChange};
use ringcache_store::{Access, Kind};

use crate::handler::rows::keyed;
use crate::handler::{Call, Flags, Spec, check_collection_key};

/// The key of a subcommand is its third word.
pub(super) const SUBCOMMAND_KEY: KeyPositions = KeyPositions::range(2, 2);
/// An error quotes at most this much of a name.
const QUOTED_BYTES: usize = 512;

pub(super) type Editor<'a> = ringcache_store::StreamEditor<'a, Sink>;

/// Makes the row of a stream command. It has no event, because the handlers [`announce`] their own.
pub(super) const fn row(
    name: &'static str,
    arity: i32,
    flags: Flags,
    keys: KeyPositions,
    handler: fn(&mut Call<'_, '_>, &mut dyn Reply) -> Result,
    usage: &'static str,
) -> Spec {
    keyed(name, arity, flags, keys, handler, usage).since(Level::SECOND).event("")
}

/// Reads the stream at `args[index]`, if the key exists.
#[inline]
pub(super) fn read<'c>(call: &'c mut Call<'_, '_>, index: usize, access: Access) -> Result<Option<&'c Stream>> {
    Ok(call.get(index, Kind::Stream, access)?.and_then(|entry| entry.stream()))
}

/// Opens the stream at `args[index]` for changes, if the key exists.
#[inline]
pub(super) fn edit<'c>(call: &'c mut Call<'_, '_>, index: usize) -> Result<Option<Editor<'c>>> {
    let now_ms = call.now_ms;
    let (shard, key) = call.key_at(index);
    check_collection_key(&key)?;
    match shard.edit_stream(key, now_ms) {
        Ok(editor) => Ok(Some(editor)),
        Err(None) => Ok(None),
        Err(Some(_)) => Err(Error::WRONG_TYPE),
    }
}

/// Gives the command's first key, which must be missing, an empty stream.
pub(super) fn create<'c>(call: &'c mut Call<'_, '_>) -> Result<Editor<'c>> {
    let (shard, key) = call.key();
    check_collection_key(&key)?;
    Ok(shard.create_stream(key)?)
}

/// Opens the stream of a command whose first arguments are a key and a group. Returns it with the group's number, or
/// `None` if either is missing.
#[inline]
pub(super) fn edit_group<'c>(call: &'c mut Call<'_, '_>) -> Result<Option<(Editor<'c>, u64)>> {
    let name = call.args[2];
    Ok(edit(call, 1)?.and_then(|editor| {
        let number = editor.view().groups().find(name)?.number;
        Some((editor, number))
    }))
}

/// Reads the stream at `args[index]` with one of its groups, unless either is missing.
#[inline]
pub(super) fn read_group<'c>(
    call: &'c mut Call<'_, '_>,
    index: usize,
    name: &[u8],
    access: Access,
) -> Result<Option<(&'c Stream, &'c Named<Group>)>> {
    Ok(read(call, index, access)?.and_then(|stream| Some((stream, stream.groups().find(name)?))))
}

pub(super) fn no_key_or_group(key: &[u8], group: &[u8], context: &str) -> Error {
    let [key, group] = [key, group].map(|name| excerpt(name, QUOTED_BYTES));
    Error::rejected(format!("NOGROUP No such key '{key}' or consumer group '{group}'{context}"))
}

pub(super) fn no_group(key: &[u8], group: &[u8]) -> Error {
    let [key, group] = [key, group].map(|name| excerpt(name, QUOTED_BYTES));
    Error::rejected(format!("NOGROUP No such consumer group '{group}' for key name '{key}'"))
}

/// Returns the error for a subcommand's bad options.
pub(super) fn bad_options(args: &[&[u8]]) -> Error {
    let (parent, word) = (excerpt(args[0], QUOTED_BYTES).to_uppercase(), excerpt(args[1], QUOTED_BYTES));
    Error::rejected(format!("ERR unknown subcommand or wrong number of arguments for '{word}'. Try {parent} HELP."))
}

/// Refuses a name that is too long for a group or a consumer.
pub(super) fn check_name(name: &[u8]) -> Result<&[u8]> {
    let too_long = Error::fixed("ERR the name of a group or a consumer is over the limit of 8 KiB");
    if name.len() <= MAX_NAME_BYTES { Ok(name) } else { Err(too_long) }
}

/// Sends a keyspace notification about the stream.
#[inline]
pub(super) fn announce(editor: &Editor<'_>, event: &str) {
    editor.sink().observers.announce(Some(Kind::Stream), event, editor.key());
}

/// Notes that a consumer has asked for entries, and whether it is getting any. It is added to the group if it is new.
/// Returns its number.
#[inline]
pub(super) fn see_consumer(editor: &mut Editor<'_>, group: u64, name: &[u8], is_active: bool, now_ms: u64) -> u64 {
    let consumers = editor.view().groups().get(group).expect("the caller has found the group").consumers();
    let known = consumers.find(name);
    let consumer = known.map_or_else(|| consumers.unused_number(), |known| known.number);
    let before = known.map(|known| known.activity);
    let active_ms = if is_active { Some(now_ms) } else { before.and_then(|before| before.active_ms) };
    let activity = Activity { seen_ms: now_ms, active_ms };
    if before != Some(activity) {
        editor.apply(StreamChange::PutConsumer { group, consumer, name, activity });
    }
    if before.is_none() {
        announce(editor, "xgroup-createconsumer");
    }
    consumer
}

/// Whether this many more entries may become pending without any room being made.
///
/// A full node is emptied by its consumers, so they may go on reading until the node is overdrawn.
#[inline]
pub(super) fn can_overdraw(call: &Call<'_, '_>, pending: usize) -> bool {
    let budget = &call.keyspace.budget;
    budget.excess(pending * PENDING_BYTES) <= budget.max_overdraft_bytes()
}

/// Asks for room for this many more pending entries, and for a new consumer. Call it before making any change.
#[inline]
pub(super) fn make_room_for_pending(call: &mut Call<'_, '_>, pending: usize) -> Result {
    if can_overdraw(call, pending) { Ok(()) } else { call.make_room(pending * PENDING_BYTES) }
}
