//! Holds a node's shards, their locks, and the memory budget that they share.

mod budget;
mod distinct_keys;
mod held;
#[cfg(test)]
mod tests;
mod upkeep;

use std::ops::{Deref, DerefMut};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use ringcache_base::lock::{Rank, RankedGuard, RankedMutex};
use ringcache_cluster::ClusterMap;
use ringcache_pubsub::Hub;
use ringcache_store::{MAX_SHARD_BYTES, ShardConfig};
use smallvec::SmallVec;

use crate::journal::Durability;
use crate::sink::{Shard, Sink};

pub use self::budget::{Budget, Shortage};
pub use self::distinct_keys::DistinctKeys;
pub use self::held::HeldShard;
pub use self::upkeep::run_upkeep;

const SHARDS_PER_THREAD: usize = 4;
/// Each shard holds some partly filled pages, so small nodes have few shards.
const MIN_SHARD_BYTES: u64 = 64 << 20;
const LARGE_REGIONS_FROM_BYTES: u64 = 128 << 20;
/// A shard tells the budget of its size once that has changed by this much, so that threads seldom contend for the
/// shared counter.
const PUBLISH_BYTES: usize = 8 << 10;
/// The kept replies to forwarded commands may take one part in this many of a shard's memory.
const REPLIES_SHARE: usize = 32;

pub struct Keyspace {
    shards: Box<[ShardCell]>,
    slot_count: u16,
    pub budget: Budget,
    disk: OnceLock<Arc<Durability>>,
}

/// Holds one shard and its lock. It is aligned so that two shards never share a cache line.
#[repr(align(128))]
struct ShardCell {
    locked: RankedMutex<Locked>,
    /// These are copies of the shard's figures, for choosing where to evict without taking locks.
    led_bytes: AtomicUsize,
    entry_bytes: AtomicUsize,
    evictable_bytes: AtomicUsize,
    pinned_bytes: AtomicUsize,
    protected_bytes: AtomicUsize,
    led_protected_bytes: AtomicUsize,
}

struct Locked {
    shard: Shard,
    published_bytes: usize,
    commands: u64,
}

impl Keyspace {
    pub fn new(max_memory: u64, threads: usize, slot_count: u16) -> Self {
        let for_threads = if threads == 1 { 1 } else { threads * SHARDS_PER_THREAD };
        let affordable = (max_memory / MIN_SHARD_BYTES).max(1) as usize;
        let needed = max_memory.div_ceil(MAX_SHARD_BYTES / 2) as usize;
        let shard_count = (1 << for_threads.min(affordable).ilog2()).max(needed.next_power_of_two()).min(1024);
        let large_regions = max_memory / shard_count as u64 >= LARGE_REGIONS_FROM_BYTES;
        let cell = |index: usize| {
            let mut sink = Sink::new(index, shard_count, slot_count);
            sink.replies.max_reply_bytes = max_memory as usize / shard_count / REPLIES_SHARE;
            let shard = Shard::new(ShardConfig { slot_count, shard_count, large_regions }, sink);
            let locked = RankedMutex::new(Rank::Shard(index), Locked { shard, published_bytes: 0, commands: 0 });
            let [led_bytes, entry_bytes, evictable_bytes, pinned_bytes, protected_bytes, led_protected_bytes] =
                Default::default();
            ShardCell {
                locked,
                led_bytes,
                entry_bytes,
                evictable_bytes,
                pinned_bytes,
                protected_bytes,
                led_protected_bytes,
            }
        };
        // The unused space in the first shard's pages is part of the node's fixed overhead. For every other shard, that
        // space is deducted from the memory limit.
        let slack_bytes = (shard_count as u64 - 1) * if large_regions { 4 << 20 } else { 2 << 20 };
        Self {
            shards: (0..shard_count).map(cell).collect(),
            slot_count,
            budget: Budget::new(max_memory, slack_bytes),
            disk: OnceLock::new(),
        }
    }

    /// Applies the settings that the observers of changes go by.
    pub fn configure_observers(&self, map: &ClusterMap, hub: &Arc<Hub>) {
        let shard_bytes = self.budget.max_memory() as usize / self.shard_count();
        self.shards().for_each(|mut shard| shard.sink.observers.configure(map, hub, shard_bytes));
    }

    /// Starts making records for a disk, once the stored keys have been loaded from it. Later calls change nothing.
    pub fn attach_disk(&self, durability: &Arc<Durability>, has_log: bool) {
        if self.disk.set(durability.clone()).is_ok() {
            for mut shard in self.shards() {
                shard.sink.journal.durability = Some(durability.clone());
                shard.sink.journal.set_logging(has_log);
            }
        }
    }

    pub(crate) fn disk(&self) -> Option<&Durability> {
        self.disk.get().map(|disk| &**disk)
    }

    /// Returns the state of the disk, if changes count only once they are on it.
    #[inline]
    pub fn strict_disk(&self) -> Option<&Durability> {
        self.disk().filter(|disk| disk.is_strict)
    }

    pub(crate) fn slot_count(&self) -> u16 {
        self.slot_count
    }

    pub fn shard_count(&self) -> usize {
        self.shards.len()
    }

    #[inline]
    pub fn shard_of(&self, slot: u16) -> usize {
        usize::from(slot) & (self.shards.len() - 1)
    }

    /// Locks a shard. To avoid deadlock, a caller that holds several shards must lock them in order of index.
    #[inline]
    pub fn lock(&self, index: usize) -> ShardGuard<'_> {
        ShardGuard { locked: self.shards[index].locked.lock(), keyspace: self, index }
    }

    pub fn lock_slot(&self, slot: u16) -> ShardGuard<'_> {
        self.lock(self.shard_of(slot))
    }

    /// Locks the shards of all these slots, in order of index.
    pub fn lock_slots(&self, slots: &[u16]) -> SmallVec<[ShardGuard<'_>; 8]> {
        let mut indexes: SmallVec<[usize; 8]> = slots.iter().map(|&slot| self.shard_of(slot)).collect();
        indexes.sort_unstable();
        indexes.dedup();
        indexes.into_iter().map(|index| self.lock(index)).collect()
    }

    /// Finds the slot's shard among some that are locked, which are in order of index and include it.
    #[inline]
    pub fn position_among(&self, shards: &[ShardGuard<'_>], slot: u16) -> usize {
        if shards.len() == 1 { 0 } else { shards.partition_point(|shard| shard.index < self.shard_of(slot)) }
    }

    /// Locks each shard in turn.
    pub fn shards(&self) -> impl Iterator<Item = ShardGuard<'_>> {
        (0..self.shards.len()).map(|index| self.lock(index))
    }
}

pub struct ShardGuard<'a> {
    locked: RankedGuard<'a, Locked>,
    keyspace: &'a Keyspace,
    index: usize,
}

impl ShardGuard<'_> {
    pub fn index(&self) -> usize {
        self.index
    }

    /// Begins a command. Keyspace notifications report its changes under the name `event`.
    #[inline]
    pub fn begin_command(&mut self, event: &'static str, now_ms: u64) {
        self.locked.shard.begin_command(now_ms);
        self.sink.observers.begin_command(event);
    }

    /// Counts a command. The count is kept for each shard rather than for the node, because the shard's lock is held
    /// anyway.
    pub fn count_command(&mut self) {
        self.locked.commands += 1;
    }

    pub fn commands(&self) -> u64 {
        self.locked.commands
    }

    /// Lets the budget see what has been written so far. Dropping the guard does this too.
    #[inline]
    pub fn publish(&mut self) {
        if self.used_bytes().abs_diff(self.locked.published_bytes) >= PUBLISH_BYTES {
            self.publish_exactly();
        }
    }

    pub fn publish_exactly(&mut self) {
        let used = self.used_bytes();
        let cell = &self.keyspace.shards[self.index];
        self.keyspace.budget.adjust(std::mem::replace(&mut self.locked.published_bytes, used), used);
        cell.led_bytes.store(self.led_bytes(), Ordering::Relaxed);
        cell.evictable_bytes.store(self.evictable_bytes(), Ordering::Relaxed);
        cell.pinned_bytes.store(self.pinned_bytes(), Ordering::Relaxed);
        cell.entry_bytes.store(self.entry_bytes(), Ordering::Relaxed);
        cell.protected_bytes.store(self.protected_bytes(), Ordering::Relaxed);
        cell.led_protected_bytes.store(self.led_protected_bytes(), Ordering::Relaxed);
    }

    /// Unlocks, and lets a waiting thread in before this one can lock again.
    pub(crate) fn let_others_in(&mut self) {
        self.publish();
        self.locked.bump();
    }
}

impl Drop for ShardGuard<'_> {
    #[inline]
    fn drop(&mut self) {
        self.publish();
    }
}

impl Deref for ShardGuard<'_> {
    type Target = Shard;

    #[inline]
    fn deref(&self) -> &Shard {
        &self.locked.shard
    }
}

impl DerefMut for ShardGuard<'_> {
    #[inline]
    fn deref_mut(&mut self) -> &mut Shard {
        &mut self.locked.shard
    }
}
