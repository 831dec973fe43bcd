//! A fresh cluster of each kind, with two copies of every slot.

use std::process::Command;

use super::Result;
use super::server::{Server, free_ports};
use super::tools::{cachectl, redis_cli, run};

pub(crate) const PRIMARIES: usize = 3;

pub(crate) fn ringcache(command: impl Fn() -> Result<Command>) -> Result<Vec<Server>> {
    let mut nodes = vec![Server::ringcache(&mut command()?)?];
    while nodes.len() < PRIMARIES {
        nodes.push(Server::ringcache(command()?.args(["--seeds", &nodes[0].address]))?);
    }
    wait_for_each(&nodes, "the cluster has settled, with three voters", |node| {
        let status = cachectl(node, &["status"])?;
        let voters = status["nodes"].as_array().into_iter().flatten().filter(|node| node["voter"] == true);
        Ok(status["settled"] == true && voters.count() == PRIMARIES)
    })?;
    Ok(nodes)
}

/// Each primary has a replica.
pub(crate) fn redis(command: impl Fn() -> Result<Command>) -> Result<Vec<Server>> {
    let start = |_| {
        let [bus_port] = free_ports()?;
        let mut command = command()?;
        command.args(["--cluster-enabled", "yes", "--cluster-port", &bus_port.to_string()]);
        // This only spares five seconds before the replicas' first copy.
        Server::redis(command.args(["--repl-diskless-sync-delay", "0"]))
    };
    let nodes: Vec<Server> = (0..2 * PRIMARIES).map(start).collect::<Result<_>>()?;
    let mut create = Command::new("redis-cli");
    create.args(["--cluster", "create"]).args(nodes.iter().map(|node| &node.address));
    run(create.args(["--cluster-replicas", "1", "--cluster-yes"]))?;
    wait_for_each(&nodes, "every replica is known and in sync", |node| {
        let ask = |words: &[&str]| redis_cli(node.redis_port, words);
        Ok(ask(&["CLUSTER", "INFO"])?.contains("cluster_state:ok")
            && ask(&["CLUSTER", "NODES"])?.matches("slave").count() == PRIMARIES
            && !ask(&["INFO", "replication"])?.contains("master_link_status:down"))
    })?;
    Ok(nodes)
}

fn wait_for_each(nodes: &[Server], what: &str, condition: impl Fn(&Server) -> Result<bool>) -> Result<()> {
    nodes.iter().try_for_each(|node| node.process.wait_until(what, || condition(node).unwrap_or(false)))
}
