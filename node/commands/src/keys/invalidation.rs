//! Deleting keys by tag or by prefix. That also voids the fill leases of matching keys that are still being loaded.

use std::ops::ControlFlow;

use hashbrown::HashSet;
use ringcache_base::{Error, Reply, Result};
use ringcache_engine::Shard;
use ringcache_store::{Access, TAG_BYTES, Tag, tag_named};

use crate::handler::rows::*;
use crate::handler::{Call, Merge, Sweep};

#[rustfmt::skip]
pub(crate) static GROUP: Group = Group { title: "Tags and invalidation", rows: &[
    keyed("tag", -2, FAST_STORE, KEY, tag, "key [tag...]"),
    sweep("invalidate.tag", -2, WRITE, by_tag, Merge::Sum, "tag...").needs(Need::Login),
    sweep("invalidate.prefix", 2, WRITE, by_prefix, Merge::Sum, "prefix").needs(Need::Write(KEY)),
] };

pub(crate) const MAX_TAGS: usize = 64;

pub(crate) fn add_tag(tags: &mut Vec<Tag>, name: &[u8]) -> Result {
    if tags.len() == MAX_TAGS {
        return Err(Error::rejected(format!("ERR a key can have at most {MAX_TAGS} tags")));
    }
    tags.push(tag_named(name));
    Ok(())
}

/// Replies whether the key exists.
fn tag(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    call.refuse_lock()?;
    let mut tags: Vec<Tag> = Vec::new();
    call.args[2..].iter().try_for_each(|name| add_tag(&mut tags, name))?;
    call.make_room(tags.len() * TAG_BYTES)?;
    let exists = call.get_any(1, Access::Update).is_some();
    let (shard, key) = call.key();
    shard.set_tags(&key, &tags);
    reply.integer(exists.into());
    Ok(())
}

fn by_tag(sweep: &mut Sweep<'_>, reply: &mut dyn Reply) -> Result {
    let db = sweep.db;
    let tags: HashSet<Tag> = sweep.args[1..].iter().map(|name| tag_named(name)).collect();
    let caller = sweep.caller;
    delete(sweep, reply, |shard, slot| {
        let has_tag = |own: &[Tag]| own.iter().any(|tag| tags.contains(tag));
        shard.sink.observers.end_fill_leases(slot, db, |lease| has_tag(&lease.tags) && caller.may(&lease.key, true));
        let keys: HashSet<Box<[u8]>> = tags.iter().flat_map(|&tag| shard.tagged(slot, db, tag)).collect();
        keys.into_iter().filter(|key| caller.may(key, true)).collect()
    })
}

/// Deletes the keys that start with the prefix. Locks are skipped, since they are not cached values.
fn by_prefix(sweep: &mut Sweep<'_>, reply: &mut dyn Reply) -> Result {
    let db = sweep.db;
    let prefix = sweep.args[1];
    delete(sweep, reply, |shard, slot| {
        shard.sink.observers.end_fill_leases(slot, db, |lease| lease.key.starts_with(prefix));
        let mut keys: Vec<Box<[u8]>> = Vec::new();
        shard.scan(slot, db, 0, |entry| {
            keys.extend((entry.key.starts_with(prefix) && !entry.kind.is_lock_like()).then(|| entry.key.into()));
            ControlFlow::Continue(())
        });
        keys
    })
}

/// Replies with the number of keys that existed.
fn delete(sweep: &mut Sweep<'_>, reply: &mut dyn Reply, select: impl Fn(&mut Shard, u16) -> Vec<Box<[u8]>>) -> Result {
    let db = sweep.db;
    let now_ms = sweep.now_ms;
    let mut deleted = 0;
    sweep.each(|shard, slot| {
        for bytes in select(shard, slot) {
            shard.sink.observers.begin_command("del");
            deleted += i64::from(shard.remove(&shard.hasher().key(slot, db, &bytes), now_ms));
        }
    });
    reply.integer(deleted);
    Ok(())
}
