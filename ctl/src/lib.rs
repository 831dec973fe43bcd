//! `cachectl`, the command line of a ringcache cluster.
//!
//! Each command is one file in `commands`: its arguments, what it does, and a report that prints as text or JSON.
//! `cli` lists the commands and parses the command line. It also has `shell` and `completions`, which need that list.

mod change;
mod cli;
mod commands;
mod confirm;
mod contact;
mod context;
mod error;
mod health;
mod keys;
mod load;
mod login;
mod outage;
mod output;
mod parse;
mod playback;
mod probe;
mod prompt;
mod runtime;
mod simulation;
mod trace;
mod transfer;
mod warming;

use std::process::ExitCode;

use crate::error::Result;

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

/// For `tests/fuzz`: reads any bytes as a backup.
pub fn read_anything(bytes: &[u8]) {
    for file in [bytes, &[b"ringcache backup\x01", bytes].concat()] {
        let _ = transfer::archive::Reader::new(file).map(Iterator::count);
    }
}

fn run() -> Result<()> {
    let Some(mut cli) = cli::parse(std::env::args_os().collect())? else { return Ok(()) };
    cli.context.options = cli.context.login.options()?;
    let runtime = runtime::on_this_thread()?;
    let result = runtime.block_on(cli.command.run(&cli.context));
    // A name lookup that outlived its deadline must not hold up the exit.
    runtime.shutdown_background();
    result
}

/// Property tests try the same cases on every run.
#[cfg(test)]
fn seeded_cases() -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(1);
    proptest::test_runner::Config { cases: 1000, rng_seed, failure_persistence: None, ..Default::default() }
}
