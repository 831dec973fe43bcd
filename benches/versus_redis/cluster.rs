//! Requests for each second of CPU in a whole cluster with two copies of every key. All its processes share one core.

use std::process::Command;

use crate::contenders::{Contenders, duel};
use crate::load::{Door, Load};
use crate::support::cores::Core;
use crate::support::results::{Figure, Target};
use crate::support::server::{RINGCACHE, Server};
use crate::support::{Result, clusters};

pub(crate) fn measure(contenders: &Contenders, rounds: u32) -> Result<Vec<Figure>> {
    let redis = clusters::redis(|| Core::Server.command(&contenders.redis_server))?;
    let (nodes, sync_nodes) = (start(&[])?, start(&["--ack=sync"])?);
    let doors = |servers: &[Server]| -> Result<Vec<Door>> {
        let doors = Door::of_cluster(&servers[0], &Load::MIXED)?;
        Load::MIXED.fill(&doors).map(|()| doors)
    };
    let plain = (&nodes[..], nodes.iter().map(Door::of).collect());
    let [direct, redis, sync] =
        [&nodes, &redis, &sync_nodes].map(|servers| doors(servers).map(|it| (&servers[..], it)));
    let (direct, redis, sync) = (direct?, redis?, sync?);
    let mut figures = Vec::new();
    for pipeline in [32, 1] {
        for (name, write_share, sides, target) in [
            ("Three nodes against Redis Cluster, 10% writes", 0.1, [&direct, &redis], Target::AtLeast(1.5)),
            ("Three nodes against Redis Cluster, 100% writes", 1.0, [&direct, &redis], Target::AtLeast(1.5)),
            ("Three nodes, sync against async, 100% writes", 1.0, [&sync, &direct], Target::None),
            ("Three nodes, the plain port against the cluster port", 0.1, [&plain, &direct], Target::None),
        ] {
            let load = Load { write_share, pipeline, ..Load::MIXED };
            let measure = |side: usize| load.efficiency(sides[side].0, &sides[side].1);
            figures.push(duel(&format!("{name}, pipeline {pipeline}"), target, rounds, measure)?);
        }
    }
    Ok(figures)
}

fn start(flags: &[&str]) -> Result<Vec<Server>> {
    clusters::ringcache(|| -> Result<Command> {
        let mut command = Core::Server.command(RINGCACHE)?;
        command.args(["--threads=1", "--max-memory=2gb"]).args(flags);
        Ok(command)
    })
}
