//! The commands: one table, and a handler for each row.
//!
//! A handler with keys reads borrowed arguments and writes to a [`Reply`]. It knows nothing of protocols, routing or
//! replication. The folders hold the handlers with their rows, and the files beside this one what they all use.

mod args;
mod call;
mod collections;
mod connection;
mod context;
mod key_positions;
mod keys;
mod limits;
#[cfg(test)]
mod manual;
mod merge;
mod nested;
mod rows;
mod server;
mod session;
mod sketches;
mod spec;
mod strings;
mod table;
mod unsupported;

pub(crate) use call::{Call, stored_bytes};
pub(crate) use collections::pops::{AWAIT, timeout_ms};
pub(crate) use connection::block::{Block, Guard, number};
pub(crate) use connection::login::login_in;
pub(crate) use connection::pubsub::{push_message, push_moves};
pub(crate) use connection::scripts;
pub(crate) use connection::transaction::{Step, Transaction};
pub(crate) use context::{Context, Sweep, Visitor};
pub(crate) use key_positions::KeyPositions;
pub(crate) use merge::Merge;
pub(crate) use session::Session;
pub(crate) use spec::{Flags, Handler, LocalFn, Spec};
pub(crate) use table::resolve;
