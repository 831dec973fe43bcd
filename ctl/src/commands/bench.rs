use std::io::{self, Write};
use std::time::Duration;

use clap::value_parser;
use ringcache_proto::size;
use serde::Serialize;

use crate::context::Context;
use crate::error::{Error, Result};
use crate::load::{Load, Mix, Tally, Workload};
use crate::outage::Patience;
use crate::output::{Report, Table, count, percent, progress_bar, ratio};
use crate::parse;

const DEFAULT_DURATION: Duration = Duration::from_secs(5);
const MAX_IN_FLIGHT_BYTES: u64 = 1 << 30;

/// Measure throughput and latency, through the SDK or against any Redis-protocol server
#[derive(Debug, clap::Args)]
pub(crate) struct Bench {
    /// What the callers do
    #[arg(long, value_enum, default_value_t = Workload::Mixed)]
    workload: Workload,
    /// The share of writes in the mixed workload
    #[arg(long, value_name = "SHARE", default_value = "10%", value_parser = parse::share)]
    write_share: f64,
    /// Concurrent callers. Each waits for its replies before it sends again
    #[arg(long, value_name = "N", default_value_t = 256, value_parser = value_parser!(u32).range(1..=100_000))]
    callers: u32,
    /// Stop after this long [default: 5s, unless --requests is given]
    #[arg(long, value_parser = parse::duration)]
    duration: Option<Duration>,
    /// Stop after this many requests
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..))]
    requests: Option<u64>,
    /// How many keys to choose from, at random
    #[arg(long, value_name = "N", default_value_t = 100_000, value_parser = value_parser!(u64).range(1..))]
    keys: u64,
    /// The size of each value
    #[arg(long, value_name = "SIZE", default_value = "100", value_parser = parse::value_size)]
    value_size: usize,
    /// Leave the SDK's local cache on, which by default only the hot-key workload does
    #[arg(long, conflicts_with = "resp")]
    local_cache: bool,
    /// Speak the Redis protocol to this server, with a connection for each caller
    #[arg(long, value_name = "HOST:PORT", value_parser = parse::address)]
    resp: Option<String>,
    /// Requests that each caller sends at once
    #[arg(long, value_name = "N", requires = "resp", default_value_t = 1)]
    #[arg(value_parser = value_parser!(u32).range(1..=10_000))]
    pipeline: u32,
    /// Threads that make the load [default: half of the cores]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=256))]
    threads: Option<u32>,
    #[command(flatten)]
    patience: Patience,
}

#[derive(Serialize)]
struct Measurement {
    protocol: &'static str,
    workload: Workload,
    callers: u32,
    pipeline: u32,
    threads: u32,
    keys: u64,
    value_bytes: usize,
    seconds: f64,
    /// Requests that succeeded. Only they count towards the rate and the latencies.
    operations: u64,
    operations_per_second: f64,
    hits: u64,
    misses: u64,
    /// Reads that were answered without a request to a node.
    local_hits: u64,
    writes: u64,
    errors: u64,
    latency_us: Option<Latency>,
}

#[derive(Serialize)]
struct Latency {
    p50: f64,
    p90: f64,
    p99: f64,
    p999: f64,
    max: f64,
}

impl Bench {
    pub(crate) async fn run(mut self, context: &Context) -> Result<()> {
        if self.workload == Workload::HotKey {
            (self.keys, self.local_cache) = (1, self.resp.is_none());
        }
        let load = self.load(context)?;
        if self.workload.reads() {
            run_with_progress(&load.preload(), "writing the keys").await?.verdict().map_err(|error| match error {
                Error::Failed(reason) => Error::Refused(format!("could not write the keys to be read: {reason}")),
                other => other,
            })?;
        }
        let tally = run_with_progress(&load, "measuring").await?;
        context.print(&self.measurement(&load, &tally))?;
        tally.verdict()
    }

    fn load(&self, context: &Context) -> Result<Load> {
        if self.resp.is_some() && context.ack.is_some() {
            return Err(Error::Usage("the Redis protocol cannot carry --ack; use `cachectl config set ack`".into()));
        }
        if self.resp.is_some() && context.login.uses_tls() {
            return Err(Error::Usage("--resp does not speak TLS; use redis-benchmark --tls".into()));
        }
        let in_flight_bytes = u64::from(self.callers) * u64::from(self.pipeline) * (self.value_size as u64 + 64);
        if in_flight_bytes > MAX_IN_FLIGHT_BYTES {
            let [wanted, limit] = [in_flight_bytes, MAX_IN_FLIGHT_BYTES].map(size::format);
            let advice = "lower --callers, --pipeline or --value-size";
            return Err(Error::Usage(format!(
                "this would keep {wanted} in flight, over the limit of {limit}; {advice}"
            )));
        }
        // The other half is left for a node on the same machine.
        let half_of_the_cores = std::thread::available_parallelism().map_or(1, |cores| cores.get() as u32 / 2);
        Ok(Load {
            context: context.clone(),
            resp: self.resp.clone(),
            mix: Mix::new(self.workload, self.keys, self.write_share),
            local_cache: self.local_cache,
            value_size: self.value_size,
            callers: self.callers,
            pipeline: self.pipeline,
            threads: self.threads.unwrap_or(half_of_the_cores).clamp(1, self.callers),
            requests: self.requests,
            duration: self.duration.or(self.requests.is_none().then_some(DEFAULT_DURATION)),
            patience: self.patience,
        })
    }

    fn measurement(&self, load: &Load, tally: &Tally) -> Measurement {
        let at = |quantile| tally.latency_ns.value_at_quantile(quantile) as f64 / 1e3;
        let latency = || Latency { p50: at(0.5), p90: at(0.9), p99: at(0.99), p999: at(0.999), max: at(1.0) };
        Measurement {
            protocol: if self.resp.is_some() { "resp" } else { "grpc" },
            workload: self.workload,
            callers: self.callers,
            pipeline: self.pipeline,
            threads: load.threads,
            keys: self.keys,
            value_bytes: self.value_size,
            seconds: tally.elapsed.as_secs_f64(),
            operations: tally.operations(),
            operations_per_second: tally.operations() as f64 / tally.elapsed.as_secs_f64(),
            hits: tally.hits,
            misses: tally.misses,
            local_hits: tally.local_hits,
            writes: tally.writes,
            errors: tally.errors,
            latency_us: (tally.operations() > 0).then(latency),
        }
    }
}

async fn run_with_progress(load: &Load, message: &'static str) -> Result<Tally> {
    const STEPS: u64 = 1000;
    let bar = progress_bar(Some(STEPS)).with_message(message);
    load.run(|done| bar.set_position((done * STEPS as f64) as u64)).await
}

impl Report for Measurement {
    fn write_text(&self, out: &mut dyn Write) -> io::Result<()> {
        let Self { protocol, callers, pipeline, threads, seconds, .. } = self;
        let latency = self.latency_us.as_ref().map_or("-".into(), |Latency { p50, p90, p99, p999, max }| {
            let percentiles = [("p50", p50), ("p90", p90), ("p99", p99), ("p99.9", p999), ("max", max)];
            percentiles.map(|(name, us)| format!("{name} {:.3} ms", us / 1e3)).join(", ")
        });
        let table = Table::of_fields([
            ("Load", format!("{protocol}, callers {callers}, pipeline {pipeline}, threads {threads}")),
            ("Keys", format!("{}, with values of {}", count(self.keys), size::format(self.value_bytes as u64))),
            (
                "Operations",
                format!("{} in {seconds:.2} s, {} of them writes", count(self.operations), count(self.writes)),
            ),
            ("Throughput", format!("{} a second", count(self.operations_per_second as u64))),
            ("Latency", latency),
            ("Hit ratio", percent(ratio(self.hits, self.misses))),
            ("Local hits", percent(ratio(self.local_hits, (self.hits + self.misses).saturating_sub(self.local_hits)))),
            ("Errors", count(self.errors)),
        ]);
        writeln!(out, "{table}")
    }
}
