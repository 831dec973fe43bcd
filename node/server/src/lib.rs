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
mod resp;
mod signals;
mod statistics;
mod wiring;

use std::ffi::OsString;
use std::io::Write;
use std::process::ExitCode;

use config::Invocation;
use ringcache_access::password;

/// Runs the `ringcache` command. From then on, a panic on any thread ends the process.
pub fn main() -> ExitCode {
    panics::exit_on_panic();
    run(std::env::args_os().collect())
}

/// Runs the `ringcache` command with these arguments, of which the first is the program's name. Unlike [`main`], it
/// installs no panic hook.
pub fn run(args: Vec<OsString>) -> ExitCode {
    let (result, failure) = match config::parse(args) {
        Ok(Invocation::Node(config, access)) => (lifecycle::run(*config, access), ExitCode::FAILURE),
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
