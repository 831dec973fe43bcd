//! Measures how long the loss of a node stops writes, beside Redis Cluster. `benches/run failover` starts this.

mod clusters;
mod probe;
#[path = "../support/mod.rs"]
mod support;
mod trial;

use std::path::PathBuf;
use std::process::{Command, ExitCode};

use clap::Parser;
use comfy_table::{CellAlignment, Table, presets};
use rustix::process::Signal;

use clusters::{Cluster, Victim};
use support::results::Samples;
use support::{Result, tools};

const SIGNALS: [(&str, Signal); 2] = [("SIGKILL", Signal::KILL), ("SIGSTOP", Signal::STOP)];
const MEDIAN_TARGET_SECONDS: f64 = 1.5;
const WORST_TARGET_SECONDS: f64 = 2.0;

/// Measure the time from the loss of a node until every slot takes writes again. Exits with 1 if a target is missed,
/// and with 2 if it cannot measure
#[derive(Debug, Parser)]
#[command(bin_name = "benches/run failover")]
struct Options {
    /// Trials for each of ringcache's four cases, of about 3 s each
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..=100))]
    trials: u32,
    /// Trials for each of Redis's four cases, of up to 30 s each. With 0, Redis is left out
    #[arg(long, default_value_t = 2, value_parser = clap::value_parser!(u32).range(0..=100))]
    redis_trials: u32,
    /// The Redis to compare with
    #[arg(long, env = "REDIS_SERVER", value_name = "PATH")]
    redis_server: PathBuf,
    /// Passed by `cargo bench`
    #[arg(long, hide = true)]
    bench: bool,
}

struct Row {
    system: &'static str,
    loss: String,
    seconds: Samples,
    has_target: bool,
}

fn main() -> ExitCode {
    // `cargo test --all-targets` runs this too, on a build whose figures would mean nothing.
    if !std::env::args().any(|arg| arg == "--bench") {
        eprintln!("This is a benchmark. Run it with benches/run failover.");
        return ExitCode::SUCCESS;
    }
    match measure(&Options::parse()) {
        Ok(rows) => {
            println!(
                "\n{}\n\nSeconds from the signal until a write to each of the 16384 slots has succeeded.",
                table(&rows)
            );
            println!(
                "The target is a median of {MEDIAN_TARGET_SECONDS:.1} s and a worst of {WORST_TARGET_SECONDS:.1} s."
            );
            ExitCode::from(u8::from(rows.iter().any(Row::misses_target)))
        }
        Err(error) => {
            eprintln!("failover: {error}");
            ExitCode::from(2)
        }
    }
}

fn measure(options: &Options) -> Result<Vec<Row>> {
    let redis_server = std::path::absolute(&options.redis_server)?;
    println!("{}", tools::run(Command::new(&redis_server).arg("--version"))?);
    let mut rows = Vec::new();
    let mut case = |system, victim: &str, trials, has_target, start: &dyn Fn() -> Result<Cluster>| -> Result<()> {
        for (name, signal) in SIGNALS {
            let mut row = Row { system, loss: format!("{name} of {victim}"), seconds: Samples::default(), has_target };
            for trial in 1..=trials {
                let seconds = trial::outage(start()?, signal)?.as_secs_f64();
                eprintln!("{system}, {}, trial {trial} of {trials}: {seconds:.2} s", row.loss);
                row.seconds.push(seconds);
            }
            rows.push(row);
        }
        Ok(())
    };
    for (name, victim) in [("the Raft leader", Victim::Leader), ("another node", Victim::Other)] {
        case("ringcache", name, options.trials, true, &|| Cluster::ringcache(victim))?;
    }
    if options.redis_trials > 0 {
        let settings: [(&str, &[&str]); 2] =
            [("Redis Cluster", &[]), ("Redis Cluster, 1 s timeout", &["--cluster-node-timeout", "1000"])];
        for (system, flags) in settings {
            case(system, "a primary", options.redis_trials, false, &|| Cluster::redis(&redis_server, flags))?;
        }
    }
    Ok(rows)
}

impl Row {
    fn misses_target(&self) -> bool {
        self.has_target && (self.seconds.median() > MEDIAN_TARGET_SECONDS || self.seconds.max() > WORST_TARGET_SECONDS)
    }
}

/// In Markdown, ready for the docs.
fn table(rows: &[Row]) -> Table {
    let mut table = Table::new();
    table.load_style(presets::ASCII_MARKDOWN).set_header(["", "Loss", "Median", "Worst", "Target"]);
    for row in rows {
        let [median, worst] = [row.seconds.median(), row.seconds.max()].map(|seconds| format!("{seconds:.2}"));
        let target = match (row.has_target, row.misses_target()) {
            (false, _) => "",
            (true, false) => "met",
            (true, true) => "MISSED",
        };
        table.add_row([row.system, &row.loss, &median, &worst, target]);
    }
    table.column_iter_mut().skip(2).for_each(|column| column.set_cell_alignment(CellAlignment::Right));
    table
}
