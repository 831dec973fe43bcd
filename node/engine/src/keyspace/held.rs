//! Keeps a shard locked from one use to the next, for a caller that goes through many slots.

use super::{Keyspace, ShardGuard};

/// Holds at most one shard: the last that was used.
pub struct HeldShard<'a> {
    keyspace: &'a Keyspace,
    held: Option<ShardGuard<'a>>,
}

impl<'a> HeldShard<'a> {
    #[inline]
    pub fn new(keyspace: &'a Keyspace) -> Self {
        Self { keyspace, held: None }
    }

    /// Returns the slot's shard, having let go of any other.
    #[inline]
    pub fn lock(&mut self, slot: u16) -> &mut ShardGuard<'a> {
        let index = self.keyspace.shard_of(slot);
        if self.held.as_ref().is_some_and(|shard| shard.index() != index) {
            self.release();
        }
        self.held.get_or_insert_with(|| self.keyspace.lock(index))
    }

    /// Lets go of the shard. This must come before anything else that may lock one.
    #[inline]
    pub fn release(&mut self) {
        self.held = None;
    }
}
