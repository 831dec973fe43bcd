//! Keeps the node within its memory limit, and decides who evicts.
//!
//! Only a primary evicts. A node that is short of memory frees some share of what it leads, and *sheds* the same share
//! of what it follows, by asking those primaries to evict. Otherwise followed copies would crowd out led ones.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use ringcache_cluster::ClusterMap;
use ringcache_store::Eviction;

use super::{Keyspace, ShardCell};

/// Shares are fixed-point fractions, in which this number stands for the whole.
const WHOLE_SHARE: u64 = 1 << 40;
/// At most this much is evicted from one shard before another is considered.
const STEP_BYTES: usize = 64 << 10;

pub struct Budget {
    max_memory: u64,
    limit: usize,
    /// This is the sum of the shards' published sizes, the replication buffers, and the tables of readers and fill
    /// leases.
    used: AtomicUsize,
    /// This is the sum of the shares that this node has asked its primaries to evict. It wraps.
    shed: AtomicU64,
    /// While this node has nothing of its own to evict, `shed` already covers this many bytes of its excess.
    excess_shed: AtomicUsize,
    /// This counter picks the shard that `fuller_shard` compares next.
    next_rival: AtomicUsize,
    /// Background eviction keeps this many bytes free, so that a write seldom has to evict.
    headroom: AtomicUsize,
    /// Protected databases take no writes once this many bytes cannot be evicted.
    no_evict_quota: AtomicUsize,
    /// Each key has this many copies, the primary's included. Pinned bytes are counted only in led slots, so they are
    /// multiplied by this to estimate the node's led and followed pins together.
    copies: AtomicUsize,
}

/// Says why there is no room.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shortage {
    /// Evicting everything would not help, so nothing was evicted.
    TooLarge,
    /// This node has nothing more that it may evict.
    Full,
}

impl Budget {
    pub(super) fn new(max_memory: u64, slack_bytes: u64) -> Self {
        let limit = max_memory.saturating_sub(slack_bytes) as usize;
        let zero = || AtomicUsize::new(0);
        Self {
            max_memory,
            limit,
            used: zero(),
            shed: AtomicU64::new(0),
            excess_shed: zero(),
            next_rival: zero(),
            headroom: zero(),
            no_evict_quota: AtomicUsize::new(limit),
            copies: AtomicUsize::new(1),
        }
    }

    pub fn max_memory(&self) -> u64 {
        self.max_memory
    }

    pub fn configure(&self, map: &ClusterMap) {
        let settings = &map.settings;
        self.no_evict_quota
            .store(self.max_memory as usize / 100 * usize::from(settings.no_evict_quota_percent), Relaxed);
        self.copies.store(map.nodes().count().clamp(1, usize::from(settings.replicas) + 1), Relaxed);
        let percent = if settings.eviction.evicts() { 100 - settings.high_water_percent } else { 0 };
        self.headroom.store(self.limit / 100 * usize::from(percent), Relaxed);
    }

    pub fn no_evict_quota(&self) -> usize {
        self.no_evict_quota.load(Relaxed)
    }

    /// Returns how many copies each key has, the primary's included.
    pub fn copies(&self) -> usize {
        self.copies.load(Relaxed)
    }

    pub fn used(&self) -> usize {
        self.used.load(Relaxed)
    }

    /// Replaces an earlier charge with a new one.
    pub fn adjust(&self, before: usize, after: usize) {
        self.used.fetch_add(after.wrapping_sub(before), Relaxed);
    }

    /// Returns how far over the limit the node would be with `bytes` more.
    #[inline]
    pub fn excess(&self, bytes: usize) -> usize {
        (self.used() + bytes).saturating_sub(self.limit)
    }

    /// Returns the most bytes that one write may add.
    pub fn max_write_bytes(&self) -> usize {
        self.limit / 2
    }

    /// Returns how far over the limit a transaction or a script may take the node, until it ends and keys can be
    /// evicted.
    pub fn max_overdraft_bytes(&self) -> usize {
        self.limit / 8
    }

    pub(crate) fn shed(&self) -> u64 {
        self.shed.load(Relaxed)
    }

    fn ask_to_shed(&self, bytes: usize, out_of: usize) {
        let share = u128::from(WHOLE_SHARE) * bytes as u128 / out_of.max(bytes).max(1) as u128;
        self.shed.fetch_add(share as u64, Relaxed);
    }

    /// Forgets which excess the primaries were asked to evict, so that they are asked again if it persists.
    pub(super) fn forget_shed_excess(&self) {
        self.excess_shed.store(0, Relaxed);
    }
}

impl Keyspace {
    /// Evicts until `bytes` more would fit, starting at the shard `near`. The caller holds no shard.
    pub fn make_room(&self, bytes: usize, near: Option<usize>) -> Result<(), Shortage> {
        if bytes > self.budget.max_write_bytes() {
            return Err(Shortage::TooLarge);
        }
        while let excess @ 1.. = self.budget.excess(bytes) {
            let first = self.fuller_shard(near);
            let shards = (first..self.shards.len()).chain(0..first);
            let freed = shards.filter_map(|index| self.evict_from(index, excess.min(STEP_BYTES))).next();
            let (led, followed) = self.led_and_followed_bytes();
            match freed {
                Some(_) if followed == 0 => {}
                Some(led_bytes) => self.budget.ask_to_shed(led_bytes, led.max(followed / 64) + led_bytes),
                None => {
                    let covered = self.budget.excess_shed.fetch_max(excess, Relaxed);
                    self.budget.ask_to_shed(excess.saturating_sub(covered), followed);
                    return Err(Shortage::Full);
                }
            }
        }
        Ok(())
    }

    /// Evicts a share of what this node leads, for a follower that is short of memory. Returns the share that is left
    /// over because it is too small to act on, or too large for one call.
    pub(crate) fn shed(&self, share: u64) -> u64 {
        let share = share.min(WHOLE_SHARE);
        let led = self.led_and_followed_bytes().0;
        let wanted = (u128::from(share) * led as u128 / u128::from(WHOLE_SHARE)) as usize;
        if wanted < 4096 {
            return share;
        }
        let mut freed = 0;
        while freed < wanted.min(16 * STEP_BYTES) {
            let index = self.fuller_shard(None);
            let Some(bytes) = self.evict_from(index, (wanted - freed).min(STEP_BYTES)) else { return 0 };
            freed += bytes.max(1);
        }
        share.saturating_sub((u128::from(WHOLE_SHARE) * freed as u128 / led as u128) as u64)
    }

    /// Returns the bytes of the led and of the followed entries. Protected databases are left out, since evicting a share
    /// of them would free nothing.
    pub fn led_and_followed_bytes(&self) -> (usize, usize) {
        let led = self.sum(|cell| &cell.led_bytes).saturating_sub(self.sum(|cell| &cell.led_protected_bytes));
        let all = self.sum(|cell| &cell.entry_bytes).saturating_sub(self.sum(|cell| &cell.protected_bytes));
        (led, all.saturating_sub(led))
    }

    pub fn pinned_bytes(&self) -> usize {
        self.sum(|cell| &cell.pinned_bytes)
    }

    /// Returns the bytes that no policy may evict, led and followed: those of protected databases, and of pinned keys.
    #[inline]
    pub fn unevictable_bytes(&self) -> usize {
        self.sum(|cell| &cell.protected_bytes) + self.pinned_bytes() * self.budget.copies()
    }

    /// Returns whether room can be expected to come, here or on a follower, under this policy.
    #[inline]
    pub fn can_evict(&self, eviction: Eviction) -> bool {
        eviction.evicts_any_key() || eviction.evicts() && self.sum(|cell| &cell.evictable_bytes) > 0
    }

    /// Evicts a little, if the node is above its high-water mark. Returns whether it did.
    pub(super) fn keep_headroom(&self) -> bool {
        let budget = &self.budget;
        let headroom = self.budget.headroom.load(Relaxed);
        let wanted = headroom.min(budget.limit.saturating_sub(budget.used()) + STEP_BYTES / 2);
        headroom > 0 && budget.excess(headroom) > 0 && self.make_room(wanted, None).is_ok()
    }

    /// Estimates how many bytes a shard that now leads `led_bytes` will lead when the node is full, if all shards keep
    /// their proportions.
    pub(super) fn room_for(&self, led_bytes: usize) -> usize {
        let free = self.budget.limit.saturating_sub(self.budget.used());
        match self.sum(|cell| &cell.entry_bytes).max(led_bytes) {
            _ if led_bytes == 0 => free / self.shards.len(),
            all => led_bytes + (free as u128 * led_bytes as u128 / all as u128) as usize,
        }
    }

    fn sum(&self, bytes: fn(&ShardCell) -> &AtomicUsize) -> usize {
        self.shards.iter().map(|cell| bytes(cell).load(Relaxed)).sum()
    }

    /// Compares `near` with one other shard, chosen in rotation, and returns the one that has more to evict. That keeps
    /// the shards about equal under pressure, so each shard's policy sees a fair sample. Without `near`, it returns the
    /// shard that has the most to evict.
    fn fuller_shard(&self, near: Option<usize>) -> usize {
        let evictable = |index: usize| self.shards[index].evictable_bytes.load(Relaxed);
        let Some(near) = near.filter(|_| self.shards.len() > 1) else {
            return (0..self.shards.len()).max_by_key(|&index| evictable(index)).unwrap_or(0);
        };
        let rival = self.budget.next_rival.fetch_add(1, Relaxed) % self.shards.len();
        if evictable(rival) > evictable(near) + evictable(near) / 32 { rival } else { near }
    }

    /// Frees about `bytes`. Returns how many bytes it freed, or zero if it freed them without evicting anything live,
    /// or `None` if nothing could be freed.
    fn evict_from(&self, index: usize, bytes: usize) -> Option<usize> {
        let mut shard = self.lock(index);
        let evicted = |stats: ringcache_store::Stats| stats.evicted + stats.evicted_elements;
        let before = shard.entry_bytes();
        let evicted_before = evicted(shard.stats());
        let goal = shard.entry_and_tag_bytes().saturating_sub(bytes);
        while shard.entry_and_tag_bytes() > goal && shard.evict() {}
        shard.publish_exactly();
        let freed = before.saturating_sub(shard.entry_bytes());
        (freed > 0).then_some(if evicted(shard.stats()) > evicted_before { freed } else { 0 })
    }
}
