//! The SDK on a node, with its local cache off, against redis-rs on Redis. Each shares one connection among its callers.

use std::time::Instant;

use futures_util::TryStreamExt;
use futures_util::stream::FuturesUnordered;
use redis::AsyncCommands;
use ringcache_client::Client;

use crate::contenders::{Contenders, duel, start_node};
use crate::load::{Door, Load, on_load_core};
use crate::support::Result;
use crate::support::results::{Figure, Target};
use crate::support::server::HOST;

const LOAD: Load = Load { keys: 100_000, ..Load::MIXED };
const VALUE: &[u8] = &[b'v'; LOAD.value_bytes];

pub(crate) fn measure(contenders: &Contenders, rounds: u32) -> Result<Vec<Figure>> {
    let (node, redis) = (start_node()?, contenders.start_redis(&[])?);
    LOAD.fill(&[Door::of(&node), Door::of(&redis)])?;
    let with_sdk = async |callers: usize| {
        let cache = Client::connect([&node.address]).await?.with_local_reads(false);
        rate(callers, async |key, writes| match writes {
            true => Ok(cache.set(key, VALUE).await.map(|_| true)?),
            false => Ok(cache.get(key).await?.is_some()),
        })
        .await
    };
    let with_redis_rs = async |callers: usize| {
        let connection = redis::Client::open((HOST, redis.redis_port))?.get_multiplexed_async_connection().await?;
        rate(callers, async |key, writes| match writes {
            true => Ok(connection.clone().set(key, VALUE).await?),
            false => Ok(connection.clone().get::<_, Option<Vec<u8>>>(key).await?.is_some()),
        })
        .await
    };
    let mut figures = Vec::new();
    for callers in [1, 50, 800] {
        let name = format!("SDK operations a second against redis-rs, {callers} callers");
        let target = if callers == 1 { Target::None } else { Target::AtLeast(1.0) };
        figures.push(duel(&name, target, rounds, |side| match side {
            0 => on_load_core(with_sdk(callers)),
            _ => on_load_core(with_redis_rs(callers)),
        })?);
    }
    let name = "SDK operations a second, 800 callers".into();
    figures.push(Figure { name, peer: None, target: Target::AtLeast(500_000.0), ..figures[2].clone() });
    Ok(figures)
}

/// `operate` is given a key and whether to write it, and says whether all went well.
async fn rate(callers: usize, operate: impl AsyncFn(&[u8], bool) -> Result<bool>) -> Result<f64> {
    let start = Instant::now();
    let call = async |_| -> Result<u64> {
        let mut operations = 0;
        while start.elapsed() < LOAD.duration {
            let (key, writes) = (LOAD.key(rand::random_range(0..LOAD.keys)), rand::random_bool(LOAD.write_share));
            operations += operate(&key, writes).await?.then_some(1).ok_or("a read missed")?;
        }
        Ok(operations)
    };
    let counts: Vec<u64> = (0..callers).map(call).collect::<FuturesUnordered<_>>().try_collect().await?;
    Ok(counts.iter().sum::<u64>() as f64 / start.elapsed().as_secs_f64())
}
