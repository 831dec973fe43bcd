//! `cachectl`, the command line of a ringcache cluster.
//!
//! Each command is one file in `commands`: its arguments, what it does, and a report that prints as text or JSON.

mod change;
mod cli;
mod commands;
mod contact;
mod context;
mod error;
mod load;
mod outage;
mod output;
mod parse;
mod playback;
mod probe;
mod simulation;
mod trace;

use std::process::ExitCode;

use tokio::runtime::{Builder, Runtime};

use crate::error::{Error, Result};

/// Runs the command that the process's arguments name, and returns its exit code.
pub fn main() -> ExitCode {
    match run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            output::complain(&error);
            error.exit_code()
        }
    }
}

fn run() -> Result<()> {
    let Some(cli) = cli::parse(std::env::args_os().collect())? else { return Ok(()) };
    let runtime = runtime()?;
    let result = runtime.block_on(cli.command.run(&cli.context));
    // A name lookup that outlived its deadline must not hold up the exit.
    runtime.shutdown_background();
    result
}

/// A runtime on the calling thread. Callers that share a thread with their connection batch best and cost least.
fn runtime() -> Result<Runtime> {
    let runtime = Builder::new_current_thread().enable_all().build();
    runtime.map_err(|error| Error::Refused(format!("cannot start a runtime: {error}")))
}

/// Property tests try the same cases on every run.
#[cfg(test)]
fn seeded_cases() -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(1);
    proptest::test_runner::Config { cases: 1000, rng_seed, failure_persistence: None, ..Default::default() }
}
