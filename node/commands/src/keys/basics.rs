//! Commands that delete, count or test for keys of any type.

use ringcache_base::{Error, Reply, Result};
use ringcache_engine::Shard;
use ringcache_store::{Access, Key};

use crate::args::Keyword;
use crate::handler::rows::*;
use crate::handler::{Call, Flags, Merge, Sweep};

#[rustfmt::skip]
pub(crate) static GROUP: Group = Group { title: "Keys", rows: &[
    keyed("del", -2, WRITE.union(Flags::ONLY_DELETES), KEYS, del, "key...").split(Merge::Sum),
    keyed("unlink", -2, FAST_WRITE.union(Flags::ONLY_DELETES), KEYS, del, "key...").split(Merge::Sum),
    keyed("exists", -2, FAST_READ, KEYS, exists, "key...").split(Merge::Sum),
    keyed("touch", -2, FAST_READ, KEYS, touch, "key...").split(Merge::Sum),
    keyed("type", 2, FAST_READ, KEY, key_type, "key"),
    sweep("dbsize", 1, FAST_READ, db_size, Merge::Sum, ""),
    sweep("flushdb", -1, WRITE, flush_db, Merge::Ok, "[ASYNC | SYNC]"),
    sweep("flushall", -1, WRITE.union(Flags::ALL_DATABASES), flush_all, Merge::Ok, "[ASYNC | SYNC]"),
] };

fn del(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    count_keys(call, reply, |shard, key, now_ms| shard.remove(key, now_ms))
}

fn exists(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    count_keys(call, reply, |shard, key, now_ms| shard.get(key, now_ms, Access::Inspect).is_some())
}

fn touch(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    count_keys(call, reply, |shard, key, now_ms| shard.get(key, now_ms, Access::Read).is_some())
}

fn key_type(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    reply.status(call.get_any(1, Access::Inspect).map_or("none", |entry| entry.kind.name()));
    Ok(())
}

fn db_size(sweep: &mut Sweep<'_>, reply: &mut dyn Reply) -> Result {
    let db = sweep.db;
    let mut keys = 0;
    sweep.each(|shard, slot| keys += shard.count(slot, db).keys);
    reply.integer(keys as i64);
    Ok(())
}

fn flush_db(sweep: &mut Sweep<'_>, reply: &mut dyn Reply) -> Result {
    let db = sweep.db;
    flush(sweep, reply, |shard, slot| shard.clear(slot, db))
}

fn flush_all(sweep: &mut Sweep<'_>, reply: &mut dyn Reply) -> Result {
    flush(sweep, reply, Shard::clear_slot)
}

/// `SYNC` and `ASYNC` are the same here: keys vanish at once, and large slots are freed in the background.
fn flush(sweep: &mut Sweep<'_>, reply: &mut dyn Reply, clear: impl FnMut(&mut Shard, u16)) -> Result {
    match sweep.args {
        [_] => {}
        [_, mode] if matches!(Keyword::new(mode).as_bytes(), b"SYNC" | b"ASYNC") => {}
        _ => return Err(Error::SYNTAX),
    }
    sweep.each(clear);
    reply.ok();
    Ok(())
}

fn count_keys(
    call: &mut Call<'_, '_>,
    reply: &mut dyn Reply,
    counts: impl Fn(&mut Shard, &Key<'_>, u64) -> bool,
) -> Result {
    let now_ms = call.now_ms;
    let counted = (1..call.args.len()).filter(|&index| {
        let (shard, key) = call.key_at(index);
        counts(shard, &key, now_ms)
    });
    reply.integer(counted.count() as i64);
    Ok(())
}
