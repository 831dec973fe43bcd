//! Moving and copying a value to another key or database. Its deadlines go with it.

use ringcache_base::{Error, Reply, Result};
use ringcache_store::{Access, Key};

use crate::args::{Args, database};
use crate::handler::rows::*;
use crate::handler::{Call, Flags, check_collection_key};

const FREE_GROWTH_BYTES: usize = 256;
const SAME_KEY: Error = Error::fixed("ERR source and destination objects are the same");

const OTHER_SLOT: Error = Error::fixed(
    "CROSSSLOT MOVE into or out of a whole database could lose the key between two slots. Use COPY with DB, and then DEL",
);

/// These rows have an empty event name, because the handlers announce their own events, such as `rename_from` and
/// `rename_to`.
#[rustfmt::skip]
pub(crate) static GROUP: Group = Group { title: "Keys", rows: &[
    keyed("rename", 3, WRITE.union(WAKES), TWO_KEYS, |c, r| rename(c, true).map(|_| r.ok()), "key new-key").event(""),
    keyed("renamenx", 3, FAST_WRITE.union(WAKES), TWO_KEYS, |c, r| rename(c, false).map(|done| r.integer(done.into())), "key new-key").event(""),
    keyed("move", 3, FAST_WRITE.union(WAKES).union(Flags::USES_UNDECLARED_KEYS), KEY, move_to_database, "key database").event(""),
    keyed("copy", -3, STORE, TWO_KEYS, copy, "source destination [DB database] [REPLACE]").event("").stores_at(2)
        .destination_database(|args| CopyOptions::parse(args).ok()?.db),
] };

fn rename(call: &mut Call<'_, '_>, replaces: bool) -> Result<bool> {
    call.refuse_lock()?;
    let (from, to) = (call.key().1, call.key_at(2).1);
    if !exists(call, &from) {
        return Err(Error::NO_SUCH_KEY);
    }
    let is_done = from.bytes != to.bytes && (!exists(call, &to) || replaces);
    if is_done {
        check_destination(call, &to)?;
        // A node that is full can still rename a key. Room is needed only if the new name is so much longer that
        // renaming would be a way to store more.
        if to.bytes.len() > from.bytes.len() + FREE_GROWTH_BYTES {
            call.reserve(to.bytes.len())?;
        }
        if !call.shard_of(from.slot).retention_of(&from).is_pinned {
            let bytes = call.shard_of(from.slot).bytes_of(&from);
            call.check_pin(&to, bytes.unwrap_or(0))?;
        }
        transfer(call, &from, &to, ["rename_from", "rename_to"])?;
    }
    Ok(is_done)
}

fn move_to_database(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    call.refuse_lock()?;
    let from = call.key().1;
    let db = database(call.args[2])?;
    if db == from.db {
        return Err(SAME_KEY);
    }
    call.view.layout.check_writable(db)?;
    let to = call.accessible_key(db, from.bytes, OTHER_SLOT)?.1;
    let is_done = exists(call, &from) && !exists(call, &to);
    if is_done {
        if !call.view.layout.protected.contains(from.db) {
            let bytes = call.shard_of(from.slot).bytes_of(&from);
            call.check_no_evict_quota(db, bytes.unwrap_or(0))?;
        }
        transfer(call, &from, &to, ["move_from", "move_to"])?;
    }
    reply.integer(is_done.into());
    Ok(())
}

struct CopyOptions {
    db: Option<u8>,
    replaces: bool,
}

impl CopyOptions {
    fn parse(args: &[&[u8]]) -> Result<Self> {
        let mut args = Args::new(&args[3..]);
        let mut options = Self { db: None, replaces: false };
        while let Some(keyword) = args.keyword() {
            match keyword.as_bytes() {
                b"REPLACE" => options.replaces = true,
                b"DB" => options.db = Some(database(args.value()?)?),
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(options)
    }
}

fn copy(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    call.refuse_lock()?;
    let CopyOptions { db, replaces } = CopyOptions::parse(call.args)?;
    let from = call.key().1;
    let to = call.view.key(db.unwrap_or(from.db), call.args[2]);
    call.view.layout.check_writable(to.db)?;
    if (from.db, from.bytes) == (to.db, to.bytes) {
        return Err(SAME_KEY);
    }
    let is_done = exists(call, &from) && (!exists(call, &to) || replaces);
    if is_done {
        check_destination(call, &to)?;
        let bytes = call.shard_of(from.slot).bytes_of(&from);
        call.check_pin(&to, bytes.unwrap_or(0))?;

        call.make_room(bytes.unwrap_or(0))?;
        let value = call.shard_of(from.slot).duplicate(&from).ok_or(Error::NO_SUCH_KEY)?;
        let shard = call.shard_of(to.slot);
        shard.replace_value(&to, |shard| shard.attach(&to, value))?;
        shard.sink.observers.announce(None, "copy_to", &to);
    }
    reply.integer(is_done.into());
    Ok(())
}

fn check_destination(call: &Call<'_, '_>, to: &Key<'_>) -> Result {
    if call.peek(1).is_some_and(|source| !source.kind.is_bytes()) { check_collection_key(to) } else { Ok(()) }
}

fn exists(call: &mut Call<'_, '_>, key: &Key<'_>) -> bool {
    let now_ms = call.now_ms;
    call.shard_of(key.slot).get(key, now_ms, Access::Update).is_some()
}

fn transfer(call: &mut Call<'_, '_>, from: &Key<'_>, to: &Key<'_>, events: [&str; 2]) -> Result {
    if from.slot == to.slot {
        call.shard_of(from.slot).replace_value(to, |shard| shard.rename(from, to))?;
    } else if let Some(value) = call.shard_of(from.slot).detach(from) {
        call.shard_of(to.slot).replace_value(to, |shard| shard.attach(to, value))?;
    }
    [from, to]
        .into_iter()
        .zip(events)
        .for_each(|(key, event)| call.shard_of(key.slot).sink.observers.announce(None, event, key));
    Ok(())
}
