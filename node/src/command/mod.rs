//! The commands: one table, and a handler for each row.
//!
//! A handler with keys reads borrowed arguments and writes to a [`Reply`]. It knows nothing of protocols, routing or
//! replication. The folders hold the handlers with their rows, and the files beside this one what they all use.

mod args;
mod call;
mod collections;
mod connection;
mod context;
mod double;
mod error;
pub(crate) mod glob;
mod key_positions;
mod keys;
mod limits;
#[cfg(test)]
mod manual;
mod merge;
mod nested;
mod reply;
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
pub(crate) use double::DoubleText;
pub(crate) use error::{Error, Result, excerpt};
pub(crate) use key_positions::KeyPositions;
pub(crate) use limits::check_sizes;
pub(crate) use merge::Merge;
pub(crate) use reply::{Protocol, Reply, ValueReply, write_value};
pub(crate) use session::{Front, Session};
pub(crate) use spec::{Flags, Handler, LocalFn, Spec};
pub(crate) use table::{is_command, resolve};

/// The most arguments of one command.
pub(crate) const MAX_ARGS: usize = 1 << 21;
/// The largest reply to one command.
pub(crate) const MAX_REPLY_BYTES: usize = 512 << 20;

/// The version of Redis whose behaviour the commands follow. Some clients choose features by it.
pub(crate) const REDIS_VERSION: &str = "7.4.0";
