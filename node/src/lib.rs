//! A ringcache node. Internal to ringcache: nothing here is a stable API.
//!
//! A request goes from a front ([`resp`] or [`grpc`]) through the [`command`] table and [`route`] to a shard of the
//! [`keyspace`], whose changes [`replication`] carries to followers. [`control`] keeps the [`cluster`]'s map in Raft.

#![allow(rustdoc::private_intra_doc_links)]

mod clock;
mod cluster;
mod command;
mod config;
mod control;
mod dev;
mod grpc;
mod http;
mod keyspace;
mod net;
mod node;
mod observe;
mod peer;
mod pubsub;
mod replication;
mod resp;
mod route;
mod sabotage;
mod script;
mod server;
#[cfg(test)]
mod simulation;
mod stats;
mod tracking;
mod view;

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
        Ok(Invocation::Node(config)) => (server::run(*config), ExitCode::FAILURE),
        Ok(Invocation::Dev(flags)) => (dev::run(flags), ExitCode::FAILURE),
        Err(usage) => (Err(usage), ExitCode::from(2)),
    };
    let Err(message) = result else { return ExitCode::SUCCESS };
    let _ = writeln!(std::io::stderr(), "ringcache: {}", message.replace(char::is_control, " "));
    failure
}
