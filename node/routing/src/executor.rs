//! Holds what is needed to run commands on this node's own shards.

use std::sync::Arc;

use ringcache_commands::Dispatcher;
use ringcache_engine::Durability;
use ringcache_engine::replication::Replicator;

pub struct Executor {
    pub dispatcher: Dispatcher,
    pub(crate) replicator: Arc<Replicator>,
    /// This is present with `--fsync always`. Writes then wait for the followers too, or a failover could lose them.
    pub(crate) strict_disk: Option<Arc<Durability>>,
}

impl Executor {
    /// `durability` is the state of the node's log, if it has one.
    pub fn new(dispatcher: Dispatcher, replicator: Arc<Replicator>, durability: Option<Arc<Durability>>) -> Self {
        Self { dispatcher, replicator, strict_disk: durability.filter(|durability| durability.is_strict) }
    }
}
