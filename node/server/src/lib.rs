//! This crate is a ringcache node: its ports, its connections to other nodes, and the one place that wires its parts
//! together.
//!
//! Internal to ringcache: nothing here is a stable API. `docs/architecture.md` describes the crates under this one.

mod backends;
mod config;
mod dev;
mod feeds;
mod frontend;
pub mod fuzzing;
mod grpc;
mod handover;
mod http;
mod lifecycle;
mod panics;
mod peer;
mod readiness;
mod resident_memory;
mod resp;
mod signals;
mod statistics;
mod wiring;

use std::ffi::OsString;
use std::io::{self, Write};
use std::os::unix::process::CommandExt;
use std::process::{Command, ExitCode};
use std::sync::Arc;

use config::{Config, Invocation};
use lifecycle::Ending;
use ringcache_access::{Access, password};

/// Runs the `ringcache` command. From then on, a panic on any thread ends the process. `release_freed_pages` makes
/// the program's allocator give unused memory back to the system.
pub fn main(release_freed_pages: fn()) -> ExitCode {
    panics::exit_on_panic();
    run_command(std::env::args_os().collect(), |config, access| {
        resident_memory::keep_within(config.max_memory, release_freed_pages)
            .map_err(|error| format!("cannot start threads: {error}"))?;
        match lifecycle::run(config, access)? {
            Ending::Stopped => Ok(()),
            Ending::MustRestart => Err(format!("cannot start again: {}", replace_process())),
        }
    })
}

/// Runs the `ringcache` command with these arguments, of which the first is the program's name. Unlike [`main`], it
/// leaves the process as it is, so that it can run inside another program.
pub fn run(args: Vec<OsString>) -> ExitCode {
    run_command(args, |config, access| match lifecycle::run(config, access)? {
        Ending::Stopped => Ok(()),
        Ending::MustRestart => Err("the node must be started again".into()),
    })
}

/// Runs this program afresh in this process, so that whatever supervises it sees no exit. It returns only if it fails.
fn replace_process() -> io::Error {
    match std::env::current_exe() {
        Ok(program) => Command::new(program).args(std::env::args_os().skip(1)).exec(),
        Err(error) => error,
    }
}

fn run_command(args: Vec<OsString>, run_node: impl FnOnce(Config, Arc<Access>) -> Result<(), String>) -> ExitCode {
    let (result, failure) = match config::parse(args) {
        Ok(Invocation::Node(config, access)) => (run_node(*config, access), ExitCode::FAILURE),
        Ok(Invocation::Dev(flags)) => match dev::check_flags(&flags) {
            Ok(access) => (dev::run(flags, &access), ExitCode::FAILURE),
            Err(usage) => (Err(usage), ExitCode::from(2)),
        },
        Ok(Invocation::HashPassword) => (hash_password(), ExitCode::from(2)),
        Err(usage) => (Err(usage), ExitCode::from(2)),
    };
    let Err(message) = result else { return ExitCode::SUCCESS };
    let _ = writeln!(std::io::stderr(), "ringcache: {}", message.replace(char::is_control, " "));
    failure
}

fn hash_password() -> Result<(), String> {
    let text = ringcache_base::text::decode(std::io::stdin()).map_err(|why| format!("standard input: {why}"))?;
    let [password] = password::lines(&text).unwrap_or_default()[..] else {
        return Err("give one password of up to 4 KiB on standard input, as in `ringcache hash-password < FILE`".into());
    };
    writeln!(std::io::stdout(), "{}", password::hash(password)).map_err(|error| error.to_string())
}
