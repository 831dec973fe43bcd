//! The two servers, each alone on the server's core, with room enough that nothing is evicted.

use std::path::PathBuf;

use crate::support::Result;
use crate::support::cores::Core;
use crate::support::results::{Figure, Samples, Target, number};
use crate::support::server::{RINGCACHE, Server};

pub(crate) struct Contenders {
    pub(crate) redis_server: PathBuf,
}

impl Contenders {
    /// Measures a fresh server of each kind in every round. They take turns to go first, so that drift favours neither.
    pub(crate) fn compare(
        &self,
        name: &str,
        target: Target,
        rounds: u32,
        measure: impl Fn(&Server) -> Result<f64>,
    ) -> Result<Figure> {
        let (mut ringcache, mut redis) = (Samples::default(), Samples::default());
        for round in 1..=rounds {
            let of_ringcache = || measure(&start_node()?);
            let of_redis = || measure(&Server::redis(&mut Core::Server.command(&self.redis_server)?)?);
            let (ours, theirs) = if round % 2 == 1 {
                (of_ringcache()?, of_redis()?)
            } else {
                let theirs = of_redis()?;
                (of_ringcache()?, theirs)
            };
            eprintln!("{name}, round {round} of {rounds}: ringcache {}, Redis {}", number(ours), number(theirs));
            ringcache.push(ours);
            redis.push(theirs);
        }
        Ok(Figure { name: name.into(), ringcache, redis: Some(redis), target })
    }
}

pub(crate) fn start_node() -> Result<Server> {
    Server::ringcache(Core::Server.command(RINGCACHE)?.args(["--threads", "1", "--max-memory", "2gb"]))
}
