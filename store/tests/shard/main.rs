//! Tests a shard through its public interface. This file has the sinks and helpers that the modules share.

mod collections;
mod eviction;
mod memory;
mod model;
mod retention;
mod scan;
mod stream_model;
mod streams;

use ringcache_store::{Access, Cause, Change, ChangeSink, Eviction, Key, KeyHasher, Shard, ShardConfig};

const SLOTS: u16 = 4;

struct Discard;

impl ChangeSink for Discard {
    fn emit(&mut self, _: u16, _: Change<'_>) {}
}

/// A sink that applies each change to a follower, and notes the evictions.
struct Mirror {
    follower: Shard<Discard>,
    changes: usize,
    evicted: Vec<(u16, u8, Vec<u8>)>,
}

impl Mirror {
    fn new() -> Self {
        Self { follower: follower(Discard), changes: 0, evicted: Vec::new() }
    }
}

impl ChangeSink for Mirror {
    fn emit(&mut self, slot: u16, change: Change<'_>) {
        self.follower.apply(slot, change).unwrap();
        self.changes += 1;
        if let Change::Remove { db, key, cause: Cause::Evicted } = change {
            self.evicted.push((slot, db, key.to_vec()));
        }
    }
}

fn follower<S: ChangeSink>(sink: S) -> Shard<S> {
    Shard::new(ShardConfig { slot_count: SLOTS, shard_count: 1, large_regions: false }, sink)
}

fn primary<S: ChangeSink>(policy: &str, sink: S) -> Shard<S> {
    let mut shard = follower(sink);
    shard.set_eviction(policy.parse().unwrap());
    (0..SLOTS).for_each(|slot| shard.set_leading(slot, true));
    shard
}

fn key(name: &str) -> Key<'_> {
    KeyHasher::default().key(0, 0, name.as_bytes())
}

fn put(shard: &mut Shard<Discard>, name: impl ToString, value_len: usize, deadline_ms: Option<u64>) {
    shard.put(&key(&name.to_string()), &vec![b'v'; value_len], deadline_ms).unwrap();
}

fn read(shard: &mut Shard<Discard>, name: impl ToString) -> bool {
    shard.get(&key(&name.to_string()), 0, Access::Read).is_some()
}

/// Runs upkeep until there is none, and returns how many steps that took.
fn settle<S: ChangeSink>(shard: &mut Shard<S>, now_ms: u64) -> usize {
    std::iter::from_fn(|| shard.upkeep(now_ms).then_some(())).count()
}
