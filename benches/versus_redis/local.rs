//! The SDK's local cache, with its default settings.

use std::time::Instant;

use ringcache_client::Client;

use crate::contenders::start_node;
use crate::support::Result;
use crate::support::results::{Figure, Samples, Target};
use crate::support::server::Server;
use crate::support::tools::{cachectl, redis_cli};

const HITS: u32 = 2_000_000;
const INVALIDATIONS: usize = 2000;

pub(crate) fn measure(rounds: u32) -> Result<Vec<Figure>> {
    let (node, runtime) = (start_node()?, tokio::runtime::Builder::new_current_thread().enable_all().build()?);
    let connect = || runtime.block_on(Client::connect([&node.address]));
    let (reader, writer) = (connect()?, connect()?);
    let figure = |name: &str, bound: f64, sample: &dyn Fn() -> Result<f64>| -> Result<Figure> {
        let mut samples = Samples::default();
        (0..rounds).try_for_each(|_| sample().map(|sample| samples.push(sample)))?;
        Ok(Figure { name: name.into(), ringcache: samples, peer: None, target: Target::AtMost(bound) })
    };
    Ok(vec![
        figure("Commands at the node for a million reads of a hot key", 10_000.0, &|| commands_per_million(&node))?,
        figure("A local hit, ns", 1000.0, &|| runtime.block_on(hit_ns(&reader)))?,
        figure("From a write until another client reads it, p99, µs", 5000.0, &|| {
            runtime.block_on(invalidation_p99_us(&reader, &writer))
        })?,
    ])
}

/// By the node's own count.
fn commands_per_million(node: &Server) -> Result<f64> {
    let commands = || -> Result<f64> {
        let info = redis_cli(node.redis_port, &["INFO", "stats"])?;
        let count = info.lines().find_map(|line| line.strip_prefix("total_commands_processed:"));
        Ok(count.ok_or("INFO has no count of commands")?.trim().parse()?)
    };
    let (before, report) = (commands()?, cachectl(node, &["bench", "--workload", "hot-key", "--duration", "5s"])?);
    Ok((commands()? - before) * 1e6 / report["operations"].as_f64().ok_or("cachectl gave no operations")?)
}

async fn hit_ns(cache: &Client) -> Result<f64> {
    cache.set("key", [b'x'; 100]).await?;
    let start = Instant::now();
    for _ in 0..HITS {
        cache.get("key").await?;
    }
    Ok(start.elapsed().as_nanos() as f64 / f64::from(HITS))
}

/// The time includes the write's way to the node, and the read of the new value from there.
async fn invalidation_p99_us(reader: &Client, writer: &Client) -> Result<f64> {
    let mut times_us: Vec<u128> = Vec::new();
    for value in (0..INVALIDATIONS).map(|number| number.to_string()) {
        let hits = reader.stats().local.hits;
        while reader.stats().local.hits == hits {
            reader.get("key").await?;
        }
        let start = Instant::now();
        writer.set("key", &value).await?;
        while reader.get("key").await?.is_none_or(|read| read != value) {}
        times_us.push(start.elapsed().as_micros());
    }
    Ok(*times_us.select_nth_unstable(INVALIDATIONS * 99 / 100).1 as f64)
}
