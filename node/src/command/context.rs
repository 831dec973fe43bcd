//! What a handler without keys is given.

use std::ops::ControlFlow;

use ringcache_cluster::{ClusterMap, Slots};

use super::Session;
use crate::access::Caller;
use crate::keyspace::Shard;
use crate::node::Node;

/// A command over a range of slots.
pub(crate) struct Sweep<'a> {
    pub(crate) args: &'a [&'a [u8]],
    pub(crate) now_ms: u64,
    pub(crate) db: u8,
    pub(crate) slots: Slots,
    pub(crate) map: &'a ClusterMap,
    pub(crate) caller: &'a Caller,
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
