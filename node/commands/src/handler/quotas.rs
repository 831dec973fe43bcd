//! Keeps what cannot be evicted within its quotas, whatever command writes it: pinned keys, and protected databases.

use ringcache_base::{Error, Result};
use ringcache_proto::size;
use ringcache_proto::v1::ErrorCode;
use ringcache_store::{Key, Kind};

use super::rows::TWO_KEYS;
use super::{Call, Flags, Spec};

impl Call<'_, '_> {
    /// Refuses a command if storing `bytes()` would exceed a quota.
    #[inline]
    pub(crate) fn check_quotas(&mut self, spec: &Spec, bytes: impl Fn() -> usize) -> Result {
        if self.view.layout.protected.contains(self.written_db) {
            return self.check_no_evict_quota(self.written_db, bytes());
        }
        self.check_pins(spec, bytes)
    }

    /// Refuses to store `bytes` in a protected database if that would exceed the quota here, or a follower has reached
    /// its own. As in Redis, a transaction or script that has begun to write may go on, though only by a bounded amount.
    #[inline]
    pub(crate) fn check_no_evict_quota(&mut self, db: u8, bytes: usize) -> Result {
        if !self.view.layout.protected.contains(db) {
            return Ok(());
        }
        let (budget, slot) = (&self.keyspace.budget, self.own_slot);
        let allowed = budget.no_evict_quota() + if self.has_written { budget.max_overdraft_bytes() } else { 0 };
        let full_node = match self.shard_of(slot).sink.copies.follower_over_quota(slot) {
            _ if self.keyspace.unevictable_bytes() + bytes > allowed => self.view.me,
            Some(follower) if !self.has_written => follower,
            _ => return Ok(()),
        };
        let map = &self.view.map;
        let name = map.members.get(&full_node).map_or("a follower", |member| &member.profile.name);
        let message = format!(
            "OOM command not allowed: database {db} does not evict, and such keys have filled the {}% of --max-memory that \
             no-evict-quota gives them on {name}; delete some, raise no-evict-quota or add memory",
            map.settings.no_evict_quota_percent
        );
        Err(Error::new(ErrorCode::OutOfMemory, message))
    }

    /// Refuses a command if storing `bytes()` in its pinned keys would exceed the pin quota.
    #[inline]
    fn check_pins(&mut self, spec: &Spec, bytes: impl Fn() -> usize) -> Result {
        if !self.shards.iter().any(|shard| shard.may_pin()) {
            return Ok(());
        }
        let mut is_pinned = false;
        let mut replaced = 0;
        // Three shapes of command are checked here: one with a single key, one with key-value pairs, and one with two
        // keys, which stores under the second. Any other command computes its result first, and checks that size
        // itself.
        let stores_at_second = spec.keys == TWO_KEYS;
        let keys =
            spec.keys.indexes(self.args).filter(|_| spec.keys.is_single() || spec.keys.step > 1 || stores_at_second);
        for index in keys.skip(usize::from(stores_at_second)) {
            let (shard, key) = self.key_at(index);
            if shard.retention_of(&key).is_pinned && shard.peek(&key).is_none_or(|entry| !entry.kind.is_lock_like()) {
                is_pinned = true;
                let is_string = shard.peek(&key).is_some_and(|entry| entry.kind == Kind::String);
                let is_replaced = is_string && !spec.flags.contains(Flags::EXTENDS_STRING);
                replaced += shard.bytes_of(&key).filter(|_| is_replaced).unwrap_or(0);
            }
        }
        if is_pinned { self.check_pin_quota(bytes().saturating_sub(replaced)) } else { Ok(()) }
    }

    /// Refuses to grow this key by `bytes` if it is pinned and that would exceed the pin quota.
    pub(crate) fn check_pin(&mut self, key: &Key<'_>, bytes: usize) -> Result {
        let shard = self.shard_of(key.slot);
        if shard.may_pin() && shard.retention_of(key).is_pinned { self.check_pin_quota(bytes) } else { Ok(()) }
    }

    /// Refuses to pin `bytes` more if that would exceed the quota. The quota also covers the node's follower copies,
    /// and for each replica a node follows about as much as it leads, so the quota is divided by the number of copies.
    pub(crate) fn check_pin_quota(&mut self, bytes: usize) -> Result {
        self.shards.iter_mut().for_each(|shard| shard.publish_exactly());
        let settings = &self.view.map.settings;
        let pinned = self.keyspace.pinned_bytes() as u64;
        let copies = self.keyspace.budget.copies() as u64;
        let quota = self.keyspace.budget.max_memory() / 100 * u64::from(settings.pin_quota_percent) / copies;
        if bytes == 0 || pinned + bytes as u64 <= quota {
            return Ok(());
        }
        let [pinned, quota, bytes] = [pinned, quota, bytes as u64].map(size::format);
        let message = format!(
            "OOM this node has {pinned} of pinned keys and may have {quota}, so it cannot pin {bytes} more; unpin or \
             delete some, or raise pin-quota"
        );
        Err(Error::new(ErrorCode::OutOfMemory, message))
    }
}
