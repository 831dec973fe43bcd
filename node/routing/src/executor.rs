//! Holds what is needed to run commands on this node's own shards.

use std::sync::Arc;

use ringcache_commands::Dispatcher;
use ringcache_engine::replication::Replicator;

use crate::blocked::BlockedCommands;

pub struct Executor {
    pub dispatcher: Dispatcher,
    pub(crate) replicator: Arc<Replicator>,
    pub(crate) blocked: BlockedCommands,
}

impl Executor {
    pub fn new(dispatcher: Dispatcher, replicator: Arc<Replicator>) -> Self {
        Self { dispatcher, replicator, blocked: BlockedCommands::default() }
    }
}
