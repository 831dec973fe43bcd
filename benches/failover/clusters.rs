//! A fresh cluster of each kind, with two copies of every slot, and the node that is to fail.

use std::path::Path;
use std::process::Command;

use serde_json::Value;

use crate::support::Result;
use crate::support::server::{RINGCACHE, Server, free_ports};
use crate::support::tools::{cachectl, redis_cli, run};

const PRIMARIES: usize = 3;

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
        let mut nodes = vec![Server::ringcache(&mut Command::new(RINGCACHE))?];
        while nodes.len() < PRIMARIES {
            nodes.push(Server::ringcache(Command::new(RINGCACHE).args(["--seeds", &nodes[0].address]))?);
        }
        wait_for_each(&nodes, "the cluster has settled, with three voters", |node| {
            let status = cachectl(node, &["status"])?;
            let voters = status["nodes"].as_array().into_iter().flatten().filter(|node| node["voter"] == true);
            Ok(status["settled"] == true && voters.count() == PRIMARIES)
        })?;
        // A node is named after its address.
        let leader: Value = cachectl(&nodes[0], &["status"])?["leader"].take();
        let leader = nodes.iter().position(|node| leader == *node.address).ok_or("no node leads Raft")?;
        let victim = nodes.remove((leader + usize::from(victim == Victim::Other)) % PRIMARIES);
        Ok(Self { victim, survivors: nodes })
    }

    /// Three primaries with a replica each.
    pub(crate) fn redis(redis_server: &Path, flags: &[&str]) -> Result<Self> {
        let start = |_| {
            let [bus_port] = free_ports()?;
            let mut command = Command::new(redis_server);
            command.args(["--cluster-enabled", "yes", "--cluster-port", &bus_port.to_string()]);
            // This only spares five seconds before the replicas' first copy.
            Server::redis(command.args(["--repl-diskless-sync-delay", "0"]).args(flags))
        };
        let mut nodes: Vec<Server> = (0..2 * PRIMARIES).map(start).collect::<Result<_>>()?;
        let mut create = Command::new("redis-cli");
        create.args(["--cluster", "create"]).args(nodes.iter().map(|node| &node.address));
        run(create.args(["--cluster-replicas", "1", "--cluster-yes"]))?;
        wait_for_each(&nodes, "every replica is known and in sync", |node| {
            let ask = |words: &[&str]| redis_cli(node.redis_port, words);
            Ok(ask(&["CLUSTER", "INFO"])?.contains("cluster_state:ok")
                && ask(&["CLUSTER", "NODES"])?.matches("slave").count() == PRIMARIES
                && !ask(&["INFO", "replication"])?.contains("master_link_status:down"))
        })?;
        let is_primary =
            |node: &Server| redis_cli(node.redis_port, &["ROLE"]).is_ok_and(|role| role.starts_with("master"));
        let victim = nodes.remove(nodes.iter().position(is_primary).ok_or("no node is a primary")?);
        Ok(Self { victim, survivors: nodes })
    }
}

fn wait_for_each(nodes: &[Server], what: &str, condition: impl Fn(&Server) -> Result<bool>) -> Result<()> {
    nodes.iter().try_for_each(|node| node.process.wait_until(what, || condition(node).unwrap_or(false)))
}
