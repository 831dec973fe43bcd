//! The SDK on a node, with its local cache off, against redis-rs on Redis. Each caller is a task, and all share one
//! connection.

use std::time::Instant;

use redis::AsyncCommands;
use redis::aio::MultiplexedConnection;
use ringcache_client::Client;
use tokio::task::JoinSet;

use crate::contenders::{Contenders, duel, start_node};
use crate::load::{Door, Load, on_load_core};
use crate::support::Result;
use crate::support::results::{Figure, Target};
use crate::support::server::HOST;

const LOAD: Load = Load { keys: 100_000, ..Load::MIXED };
const VALUE: &[u8] = &[b'v'; LOAD.value_bytes];

type Outcome = std::result::Result<u64, Box<dyn std::error::Error + Send + Sync>>;

#[derive(Clone)]
enum Cache {
    Sdk(Client),
    RedisRs(MultiplexedConnection),
}

pub(crate) fn measure(contenders: &Contenders, rounds: u32) -> Result<Vec<Figure>> {
    let (node, redis) = (start_node()?, contenders.start_redis(&[])?);
    LOAD.fill(&[Door::of(&node), Door::of(&redis)])?;
    let connect = async |side: usize| -> Result<Cache> {
        Ok(match side {
            0 => Cache::Sdk(Client::connect([&node.address]).await?.with_local_reads(false)),
            _ => {
                Cache::RedisRs(redis::Client::open((HOST, redis.redis_port))?.get_multiplexed_async_connection().await?)
            }
        })
    };
    let mut figures = Vec::new();
    for callers in [1, 50, 800] {
        let name = format!("SDK operations a second against redis-rs, {callers} at once");
        let target = if callers == 1 { Target::None } else { Target::AtLeast(1.0) };
        let measure = |side: usize| on_load_core(async { connect(side).await?.rate(callers).await });
        figures.push(duel(&name, target, rounds, measure)?);
    }
    let name = "SDK operations a second, 800 at once".into();
    figures.push(Figure { name, peer: None, target: Target::AtLeast(500_000.0), ..figures[2].clone() });
    Ok(figures)
}

impl Cache {
    async fn rate(self, callers: usize) -> Result<f64> {
        let start = Instant::now();
        let tasks: JoinSet<Outcome> = (0..callers).map(|_| self.clone().work(start + LOAD.duration)).collect();
        let operations = tasks.join_all().await.into_iter().sum::<Outcome>().map_err(|error| error.to_string())?;
        Ok(operations as f64 / start.elapsed().as_secs_f64())
    }

    async fn work(mut self, end: Instant) -> Outcome {
        let mut operations = 0;
        while Instant::now() < end {
            let (key, writes) = (LOAD.key(rand::random_range(0..LOAD.keys)), rand::random_bool(LOAD.write_share));
            let is_found = match (&mut self, writes) {
                (Self::Sdk(cache), true) => cache.set(key, VALUE).await.map(|()| true)?,
                (Self::Sdk(cache), false) => cache.get(key).await?.is_some(),
                (Self::RedisRs(cache), true) => cache.set(&key[..], VALUE).await?,
                (Self::RedisRs(cache), false) => cache.get::<_, Option<Vec<u8>>>(&key[..]).await?.is_some(),
            };
            operations += is_found.then_some(1).ok_or("a read missed")?;
        }
        Ok(operations)
    }
}
