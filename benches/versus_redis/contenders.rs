//! The servers, each alone on the server's core. Unless a section says otherwise, nothing needs to be evicted.

use std::path::PathBuf;

use crate::support::Result;
use crate::support::cores::Core;
use crate::support::results::{Figure, Samples, Target, number};
use crate::support::server::{RINGCACHE, Server};

pub(crate) struct Contenders {
    pub(crate) redis_server: PathBuf,
    pub(crate) valkey_server: PathBuf,
}

impl Contenders {
    /// Measures a node against Redis, and then against Valkey. The target holds for both.
    pub(crate) fn compare(
        &self,
        name: &str,
        target: Target,
        rounds: u32,
        measure: impl Fn(&Server) -> Result<f64>,
    ) -> Result<Vec<Figure>> {
        let against_redis = duel_afresh(name, target, rounds, [&start_node, &|| self.start_redis(&[])], &measure)?;
        let name = format!("{name}, against Valkey");
        let against_valkey = duel_afresh(&name, target, rounds, [&start_node, &|| self.start_valkey()], measure)?;
        Ok(vec![against_redis, against_valkey])
    }

    pub(crate) fn start_valkey(&self) -> Result<Server> {
        Server::redis(&mut Core::Server.command(&self.valkey_server)?)
    }

    pub(crate) fn start_redis(&self, flags: &[&str]) -> Result<Server> {
        Server::redis(Core::Server.command(&self.redis_server)?.args(flags))
    }
}

/// Starts a fresh node and a fresh peer in every round.
pub(crate) fn duel_afresh(
    name: &str,
    target: Target,
    rounds: u32,
    starts: [&dyn Fn() -> Result<Server>; 2],
    measure: impl Fn(&Server) -> Result<f64>,
) -> Result<Figure> {
    duel(name, target, rounds, |side| measure(&starts[side]()?))
}

/// Measures side 0, which is ringcache, and side 1. They take turns to go first, so that drift favours neither.
pub(crate) fn duel(name: &str, target: Target, rounds: u32, measure: impl Fn(usize) -> Result<f64>) -> Result<Figure> {
    let (mut ringcache, mut peer) = (Samples::default(), Samples::default());
    for round in 1..=rounds {
        let mut figures = [0.0; 2];
        for side in if round % 2 == 1 { [0, 1] } else { [1, 0] } {
            figures[side] = measure(side)?;
        }
        eprintln!("{name}, round {round} of {rounds}: ringcache {}, peer {}", number(figures[0]), number(figures[1]));
        ringcache.push(figures[0]);
        peer.push(figures[1]);
    }
    Ok(Figure { name: name.into(), ringcache, peer: Some(peer), target })
}

pub(crate) fn start_node() -> Result<Server> {
    start_node_with(&["--max-memory", "2gb"])
}

pub(crate) fn start_node_with(flags: &[&str]) -> Result<Server> {
    Server::ringcache(Core::Server.command(RINGCACHE)?.args(["--threads", "1"]).args(flags))
}
