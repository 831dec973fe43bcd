//! Requests for each second of the server's CPU.
//!
//! Requests a second would measure `redis-benchmark`, which fills its core before either server does.

use crate::contenders::Contenders;
use crate::support::Result;
use crate::support::results::{Figure, Target};
use crate::support::server::Server;
use crate::support::tools::{redis_cli, redis_tool, run};

pub(crate) fn measure(contenders: &Contenders, rounds: u32) -> Result<Vec<Figure>> {
    // Each takes a second or more of CPU, which the kernel reports in hundredths.
    let cases = [("pipeline 32", 32, 2_000_000, 2.0), ("no pipeline", 1, 200_000, 1.1)];
    let mut figures = Vec::new();
    for (name, pipeline, requests, ratio) in cases {
        let name = format!("Requests per CPU second, {name}");
        let measure = |server: &Server| efficiency(server, pipeline, requests);
        figures.extend(contenders.compare(&name, Target::AtLeast(ratio), rounds, measure)?);
    }
    Ok(figures)
}

/// Sends this many `SET`s, and then as many `GET`s.
fn efficiency(server: &Server, pipeline: u32, requests: u32) -> Result<f64> {
    let mut load = redis_tool("redis-benchmark", server.redis_port)?;
    load.args(["-t", "set,get", "-r", "1000000", "-d", "100", "--csv"]);
    load.args(["-P", &pipeline.to_string(), "-n", &requests.to_string()]);
    let before = server.process.cpu_seconds()?;
    run(&mut load)?;
    let seconds = server.process.cpu_seconds()? - before;
    // Refusing is cheaper than serving, so make sure that the work was done.
    let reads = keyspace_reads(server)?;
    if reads < u64::from(requests) {
        return Err(format!("the server counted {reads} reads of {requests}").into());
    }
    Ok(f64::from(2 * requests) / seconds)
}

fn keyspace_reads(server: &Server) -> Result<u64> {
    let info = redis_cli(server.redis_port, &["INFO", "stats"])?;
    let fields = info.lines().filter_map(|line| line.split_once(':'));
    let counts = fields.filter(|(name, _)| matches!(*name, "keyspace_hits" | "keyspace_misses"));
    counts.map(|(_, count)| Ok(count.parse::<u64>()?)).sum()
}
