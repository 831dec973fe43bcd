//! Measures ringcache beside Redis and Valkey in the same run. `benches/run` installs them and starts this.

mod adaptive;
mod cluster;
mod collections;
mod contenders;
mod costs;
mod cpu;
mod latency;
mod load;
mod local;
mod memory;
mod persistence;
mod scale;
mod sdk;
mod shift;
mod streams;
#[path = "../support/mod.rs"]
mod support;
mod traces;

use std::path::PathBuf;
use std::process::{Command, ExitCode};

use clap::{Parser, ValueEnum};

use contenders::Contenders;
use support::results::{self, Figure};
use support::{Result, tools};

/// Measure ringcache beside Redis and Valkey. Exits with 1 if a target is missed, and with 2 if it cannot measure
#[derive(Debug, Parser)]
#[command(bin_name = "benches/run", after_help = "`benches/run failover` measures failovers instead.")]
struct Options {
    /// The sections to run [default: all, and traces only with --traces]
    #[arg(value_enum)]
    sections: Vec<Section>,
    /// How often to repeat each timed measurement
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..=100))]
    rounds: u32,
    /// The Redis to compare with
    #[arg(long, env = "REDIS_SERVER", value_name = "PATH")]
    redis_server: PathBuf,
    /// The Valkey to compare with
    #[arg(long, env = "VALKEY_SERVER", value_name = "PATH")]
    valkey_server: PathBuf,
    /// A directory of public traces, such as orm-busy.txt.gz
    #[arg(long, value_name = "DIRECTORY")]
    traces: Option<PathBuf>,
    /// Draws the ratios into this SVG file
    #[arg(long, value_name = "FILE")]
    chart: Option<PathBuf>,
    /// Passed by `cargo bench`
    #[arg(long, hide = true)]
    bench: bool,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
enum Section {
    /// Requests for each second of server CPU, with and without a pipeline
    Cpu,
    /// Resident bytes for each key, beyond key and value
    Memory,
    /// Requests for each second of server CPU on hashes, lists, sets and sorted sets, and the memory of small hashes
    Collections,
    /// XADD and XREADGROUP for each second of server CPU, and bytes for each entry, at 10K and 10M entries
    Streams,
    /// The SDK's throughput, against redis-rs
    Sdk,
    /// Three nodes against Redis Cluster, and what sync and forwarding cost
    Cluster,
    /// p99 at a fixed rate
    Latency,
    /// Pauses and cost at 20M keys
    Scale,
    /// Resident memory when idle, and when full as the size of values shifts
    Shift,
    /// memcached, large values, TLS and two threads
    Costs,
    /// The SDK's local cache: the reads that reach a node, the cost of a hit, and the delay of an invalidation
    Local,
    /// What a snapshot of 2 GB costs under write load, and how long it takes to load
    Persistence,
    /// Misses on public traces in equal memory, and the cost of auto against s3-fifo
    Traces,
    /// Hit ratio, TTL and write cost of adaptive TTLs with score, against fixed TTLs
    Adaptive,
}

fn main() -> ExitCode {
    // `cargo test --all-targets` runs this too, on a build whose figures would mean nothing.
    if !std::env::args().any(|arg| arg == "--bench") {
        eprintln!("This is a benchmark. Run it with benches/run.");
        return ExitCode::SUCCESS;
    }
    match measure(&Options::parse()) {
        Ok(figures) => {
            println!("\n{}\n\nMedians, ± half of the range over the rounds.", results::table(&figures));
            ExitCode::from(u8::from(!figures.iter().all(Figure::is_met)))
        }
        Err(error) => {
            eprintln!("versus_redis: {error}");
            ExitCode::from(2)
        }
    }
}

fn measure(options: &Options) -> Result<Vec<Figure>> {
    let contenders = Contenders {
        redis_server: std::path::absolute(&options.redis_server)?,
        valkey_server: std::path::absolute(&options.valkey_server)?,
    };
    for program in [&contenders.redis_server, &contenders.valkey_server] {
        println!("{}", tools::run(Command::new(program).arg("--version"))?);
    }
    let mut figures = Vec::new();
    for section in if options.sections.is_empty() { Section::value_variants() } else { &options.sections } {
        figures.extend(match section {
            Section::Cpu => cpu::measure(&contenders, options.rounds)?,
            Section::Memory => memory::of_strings(&contenders)?,
            Section::Collections => {
                let mut figures = collections::measure(&contenders, options.rounds)?;
                figures.extend(memory::of_hashes(&contenders)?);
                figures
            }
            Section::Streams => streams::measure(&contenders, options.rounds)?,
            Section::Sdk => sdk::measure(&contenders, options.rounds)?,
            Section::Cluster => cluster::measure(&contenders, options.rounds)?,
            Section::Latency => latency::measure(&contenders, options.rounds)?,
            Section::Scale => scale::measure(options.rounds)?,
            Section::Shift => shift::measure()?,
            Section::Costs => costs::measure(&contenders, options.rounds)?,
            Section::Local => local::measure(options.rounds)?,
            Section::Persistence => persistence::measure(&contenders, options.rounds)?,
            Section::Traces => match &options.traces {
                Some(directory) => traces::measure(&contenders, directory, options.rounds)?,
                None if options.sections.is_empty() => continue,
                None => return Err("the section 'traces' needs --traces".into()),
            },
            Section::Adaptive => adaptive::measure(options.rounds)?,
        });
    }
    options.chart.iter().try_for_each(|path| std::fs::write(path, support::chart::svg(&figures)))?;
    Ok(figures)
}
