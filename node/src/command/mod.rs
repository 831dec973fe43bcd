//! The commands: one table, and a handler for each row.
//!
//! A handler with keys reads borrowed arguments and writes to a [`Reply`]. It knows nothing of protocols, routing or
//! replication. The folders hold the handlers with their rows, and the files beside this one what they all use.

mod algebra;
mod args;
mod bitfield;
mod bits;
mod block;
mod bloom;
mod call;
mod clients;
mod cluster;
mod connection;
mod context;
mod count_min;
mod counters;
mod diagnosis;
mod double;
mod element_expiry;
mod elements;
mod error;
mod expiring_writes;
mod expiry;
mod exports;
pub(crate) mod glob;
mod hashes;
mod hot_keys;
mod hyperloglog;
mod info;
mod introspection;
mod invalidation;
mod key_positions;
mod keys;
mod lcs;
mod leases;
mod limits;
mod lists;
mod locks;
mod login;
#[cfg(test)]
mod manual;
mod merge;
mod moves;
mod nested;
mod object;
mod patches;
mod pops;
mod pubsub;
mod ranges;
mod reply;
mod retention;
mod rows;
mod saving;
mod scan;
pub(crate) mod scripts;
mod session;
mod sets;
mod sort;
mod sorted_ranges;
mod sorted_sets;
mod spec;
mod strings;
mod table;
mod tracking;
mod transaction;
mod unsupported;
mod wait;

pub(crate) use block::{Block, Guard, number};
pub(crate) use call::{Call, stored_bytes};
pub(crate) use context::{Context, Sweep, Visitor};
pub(crate) use double::DoubleText;
pub(crate) use error::{Error, Result, excerpt};
pub(crate) use key_positions::KeyPositions;
pub(crate) use limits::check_sizes;
pub(crate) use login::login_in;
pub(crate) use merge::Merge;
pub(crate) use pops::{AWAIT, timeout_ms};
pub(crate) use pubsub::{push_message, push_moves};
pub(crate) use reply::{Protocol, Reply, ValueReply, write_value};
pub(crate) use session::{Front, Session};
pub(crate) use spec::{Flags, Handler, LocalFn, Spec};
pub(crate) use table::{is_command, resolve};
pub(crate) use transaction::{Step, Transaction};

/// The most arguments of one command.
pub(crate) const MAX_ARGS: usize = 1 << 21;
/// The largest reply to one command.
pub(crate) const MAX_REPLY_BYTES: usize = 512 << 20;

/// The version of Redis whose behaviour the commands follow. Some clients choose features by it.
pub(crate) const REDIS_VERSION: &str = "7.4.0";
