//! What each kind of handler is given.

use std::ops::ControlFlow;

use ringcache_proto::slot_of;
use ringcache_store::Key;

use super::Session;
use crate::cluster::{ClusterMap, Slots};
use crate::keyspace::{Keyspace, Shard, ShardGuard};
use crate::node::Node;

/// A command with keys, whose shards are locked and whose slots this node may serve.
pub(crate) struct Call<'a, 'shard> {
    /// The name, then the arguments.
    pub(crate) args: &'a [&'a [u8]],
    pub(crate) now_ms: u64,
    pub(crate) first_key: Key<'a>,
    /// In order of index.
    pub(crate) shards: &'a mut [ShardGuard<'shard>],
    pub(crate) keyspace: &'a Keyspace,
}

impl<'a> Call<'a, '_> {
    /// The first key, and its shard.
    #[inline]
    pub(super) fn key(&mut self) -> (&mut Shard, Key<'a>) {
        let key = self.first_key;
        (self.shard_of(key.slot), key)
    }

    /// The key that is this word of the command, and its shard.
    pub(super) fn key_at(&mut self, index: usize) -> (&mut Shard, Key<'a>) {
        let (bytes, db) = (self.args[index], self.first_key.db);
        let key = self.shards[0].hasher().key(slot_of(bytes), db, bytes);
        (self.shard_of(key.slot), key)
    }

    #[inline]
    fn shard_of(&mut self, slot: u16) -> &mut Shard {
        let index = self.keyspace.shard_of(slot);
        let position =
            if self.shards.len() == 1 { 0 } else { self.shards.partition_point(|shard| shard.index() < index) };
        &mut self.shards[position]
    }
}

/// A command over a range of slots.
pub(crate) struct Sweep<'a> {
    pub(crate) args: &'a [&'a [u8]],
    pub(crate) now_ms: u64,
    pub(crate) db: u8,
    pub(crate) slots: Slots,
    pub(crate) map: &'a ClusterMap,
    /// Locks one slot and calls the visitor on it. Breaks, without calling it, if this node may not serve the slot.
    pub(crate) enter: &'a mut (dyn FnMut(u16, &mut Visitor<'_>) -> ControlFlow<()> + 'a),
}

pub(crate) type Visitor<'a> = dyn FnMut(&mut Shard) -> ControlFlow<()> + 'a;

impl Sweep<'_> {
    /// Visits the slots in order, until `visit` breaks.
    pub(super) fn try_each(&mut self, mut visit: impl FnMut(&mut Shard, u16) -> ControlFlow<()>) {
        let _ = self.slots.clone().try_for_each(|slot| (self.enter)(slot, &mut |shard| visit(shard, slot)));
    }

    pub(super) fn each(&mut self, mut visit: impl FnMut(&mut Shard, u16)) {
        self.try_each(|shard, slot| {
            visit(shard, slot);
            ControlFlow::Continue(())
        });
    }
}

/// A command about the node or the connection.
pub(crate) struct Context<'a> {
    pub(crate) args: &'a [&'a [u8]],
    pub(crate) node: &'a Node,
    pub(crate) session: &'a mut Session,
}
