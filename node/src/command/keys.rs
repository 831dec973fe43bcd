use ringcache_store::{Access, Key};

use super::args::Keyword;
use super::{Call, Error, Reply, Result, Sweep};
use crate::keyspace::Shard;

pub(super) fn del(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    count_keys(call, reply, |shard, key, now_ms| shard.remove(key, now_ms))
}

pub(super) fn exists(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    count_keys(call, reply, |shard, key, now_ms| shard.get(key, now_ms, Access::Inspect).is_some())
}

pub(super) fn touch(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    count_keys(call, reply, |shard, key, now_ms| shard.get(key, now_ms, Access::Read).is_some())
}

pub(super) fn key_type(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let now_ms = call.now_ms;
    let (shard, key) = call.key();
    reply.status(if shard.get(&key, now_ms, Access::Inspect).is_some() { "string" } else { "none" });
    Ok(())
}

pub(super) fn db_size(sweep: &mut Sweep<'_>, reply: &mut dyn Reply) -> Result {
    let (db, mut keys) = (sweep.db, 0);
    sweep.each(|shard, slot| keys += shard.count(slot, db).keys);
    reply.integer(keys as i64);
    Ok(())
}

pub(super) fn flush_db(sweep: &mut Sweep<'_>, reply: &mut dyn Reply) -> Result {
    let db = sweep.db;
    flush(sweep, reply, |shard, slot| shard.clear(slot, db))
}

pub(super) fn flush_all(sweep: &mut Sweep<'_>, reply: &mut dyn Reply) -> Result {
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
