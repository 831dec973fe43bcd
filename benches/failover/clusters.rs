//! A fresh cluster, and the node that is to fail.

use std::path::Path;
use std::process::Command;

use serde_json::Value;

use crate::support::Result;
use crate::support::clusters::{self, PRIMARIES};
use crate::support::server::{RINGCACHE, Server};
use crate::support::tools::{cachectl, redis_cli};

pub(crate) struct Cluster {
    pub(crate) victim: Server,
    pub(crate) survivors: Vec<Server>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Victim {
    Leader,
    Other,
}

impl Cluster {
    /// Three nodes with default settings.
    pub(crate) fn ringcache(victim: Victim) -> Result<Self> {
        let mut nodes = clusters::ringcache(|| Ok(Command::new(RINGCACHE)))?;
        // A node is named after its address.
        let leader: Value = cachectl(&nodes[0], &["status"])?["leader"].take();
        let leader = nodes.iter().position(|node| leader == *node.address).ok_or("no node leads Raft")?;
        let victim = nodes.remove((leader + usize::from(victim == Victim::Other)) % PRIMARIES);
        Ok(Self { victim, survivors: nodes })
    }

    /// Three primaries with a replica each.
    pub(crate) fn redis(redis_server: &Path, flags: &[&str]) -> Result<Self> {
        let mut nodes = clusters::redis(|| {
            let mut command = Command::new(redis_server);
            command.args(flags);
            Ok(command)
        })?;
        let is_primary =
            |node: &Server| redis_cli(node.redis_port, &["ROLE"]).is_ok_and(|role| role.starts_with("master"));
        let victim = nodes.remove(nodes.iter().position(is_primary).ok_or("no node is a primary")?);
        Ok(Self { victim, survivors: nodes })
    }
}
