//! A ringcache node. Internal to ringcache: nothing here is a stable API.
//!
//! A request goes from a front ([`resp`] or [`grpc`]) through the [`command`] table and [`route`] to a shard of the
//! [`keyspace`], whose changes [`replication`] carries to followers. [`control`] keeps the [`cluster`]'s map in Raft.

#![allow(rustdoc::private_intra_doc_links)]

mod access;
mod command;
mod config;
mod control;
mod dev;
pub mod fuzzing;
mod grpc;
mod http;
mod keyspace;
mod net;
mod node;
mod observe;
mod peer;
mod persistence;
mod pubsub;
mod replication;
mod resp;
mod route;
mod server;
#[cfg(test)]
mod simulation;
mod telemetry;
mod tracking;

use std::ffi::OsString;
use std::io::Write;
use std::process::ExitCode;

use config::Invocation;

/// Runs the `ringcache` command.
pub fn main() -> ExitCode {
    run(std::env::args_os().collect())
}

/// The same, with these arguments, of which the first is the program's name.
pub fn run(args: Vec<OsString>) -> ExitCode {
    let (result, failure) = match config::parse(args) {
        Ok(Invocation::Node(config, access)) => (server::run(*config, access), ExitCode::FAILURE),
        Ok(Invocation::Dev(flags, access)) => (dev::run(flags, &access), ExitCode::FAILURE),
        Ok(Invocation::HashPassword) => (hash_password(), ExitCode::from(2)),
        Err(usage) => (Err(usage), ExitCode::from(2)),
    };
    let Err(message) = result else { return ExitCode::SUCCESS };
    let _ = writeln!(std::io::stderr(), "ringcache: {}", message.replace(char::is_control, " "));
    failure
}

fn hash_password() -> Result<(), String> {
    let text = ringcache_base::text::decode(std::io::stdin()).map_err(|why| format!("standard input: {why}"))?;
    let [password] = access::password::lines(&text).unwrap_or_default()[..] else {
        return Err("give one password of up to 4 KiB on standard input, as in `ringcache hash-password < FILE`".into());
    };
    writeln!(std::io::stdout(), "{}", access::password::hash(password)).map_err(|error| error.to_string())
}
