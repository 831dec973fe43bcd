//! Drives the shards' background work: eviction, expiry, freeing cleared slots, and compaction.

use std::time::{Duration, Instant};

use ringcache_base::clock::Now;

use super::Keyspace;
use crate::locks;

const INTERVAL: Duration = Duration::from_millis(100);
/// Requests get a turn after this much work.
const SLICE: Duration = Duration::from_micros(500);

impl Keyspace {
    /// Works on one shard until `stop` says so. Returns whether there is more to do.
    pub fn upkeep(&self, index: usize, now: Now, mut stop: impl FnMut() -> bool) -> bool {
        let now_ms = now.unix_ms;
        let mut shard = self.lock(index);
        let room_bytes = self.room_for(shard.led_bytes());
        shard.set_expected_room(room_bytes, now_ms);
        locks::follow_wall_clock(&mut shard, now);
        locks::forget_some_ended(&mut shard);
        shard.begin_command("expired", now_ms);
        while shard.upkeep(now_ms) {
            if stop() {
                return true;
            }
            shard.let_others_in();
            locks::follow_wall_clock(&mut shard, now);
        }
        shard.publish_exactly();
        self.budget.forget_shed_excess();
        false
    }
}

pub async fn run_upkeep(keyspace: &Keyspace) {
    loop {
        // The clock is read once for the whole round. Keys that fall due meanwhile wait for the next round, so one pass
        // over a page expires many keys.
        let now = Now::read();
        let mut busy: Vec<usize> = (0..keyspace.shard_count()).collect();
        let round = Instant::now();
        while !busy.is_empty() && round.elapsed() < INTERVAL {
            for index in std::mem::take(&mut busy) {
                let start = Instant::now();
                if keyspace.upkeep(index, now, || start.elapsed() > SLICE) {
                    busy.push(index);
                    tokio::task::yield_now().await;
                }
            }
        }
        // Background eviction stops after one interval so that expiry gets its turn. Writes that outrun it evict for
        // themselves.
        let start = Instant::now();
        while start.elapsed() < INTERVAL && keyspace.keep_headroom() {
            tokio::task::yield_now().await;
        }
        if busy.is_empty() {
            tokio::time::sleep(INTERVAL).await;
        }
    }
}
