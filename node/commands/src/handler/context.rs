//! What a handler without keys is given.

use std::ops::ControlFlow;

use bytes::Bytes;
use ringcache_access::Caller;
use ringcache_cluster::{ClusterMap, Slots};
use ringcache_engine::Shard;
use ringcache_proto::v1::{Routing, Value};

use super::{Route, Session};

/// A command over a range of slots.
pub struct Sweep<'a> {
    pub args: &'a [&'a [u8]],
    pub now_ms: u64,
    pub db: u8,
    pub slots: Slots,
    pub map: &'a ClusterMap,
    pub caller: &'a Caller,
    /// Locks one slot's shard and calls the visitor on it. If this node may not serve the slot, it returns `Break`
    /// without calling the visitor.
    pub enter: &'a mut (dyn FnMut(u16, &mut Visitor<'_>) -> ControlFlow<()> + 'a),
}

pub type Visitor<'a> = dyn FnMut(&mut Shard) -> ControlFlow<()> + 'a;

impl Sweep<'_> {
    /// Visits the slots in order, until `visit` breaks.
    pub(crate) fn try_each(&mut self, mut visit: impl FnMut(&mut Shard, u16) -> ControlFlow<()>) {
        let _ = self.slots.clone().try_for_each(|slot| (self.enter)(slot, &mut |shard| visit(shard, slot)));
    }

    pub(crate) fn each(&mut self, mut visit: impl FnMut(&mut Shard, u16)) {
        self.try_each(|shard, slot| {
            visit(shard, slot);
            ControlFlow::Continue(())
        });
    }
}

/// A command about the node or the connection.
pub struct Context<'a> {
    pub(crate) args: &'a [&'a [u8]],
    pub(crate) session: &'a mut Session,
}

/// A command that may have to wait for other nodes, or for the disk.
pub struct Request<'a> {
    pub(crate) args: &'a [Bytes],
    pub(crate) session: &'a mut Session,
    pub(crate) router: &'a dyn Route,
}

impl Request<'_> {
    /// Runs the same command on every other node that is up, if this session's commands cover the cluster.
    pub(crate) async fn on_other_nodes(&self) -> Vec<Value> {
        match self.session.routing {
            Routing::Forward => self.router.broadcast(self.args.to_vec()).await,
            _ => Vec::new(),
        }
    }
}
