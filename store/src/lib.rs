//! Keys, values, expiry and eviction. Internal to ringcache: nothing here is a stable API.
//!
//! A [`Shard`] is single-threaded and has no sockets and no clock. Time is an argument, in Unix milliseconds, and
//! every effect on the data goes to the shard's [`ChangeSink`].

mod change;
mod key;
mod memory;
mod policy;
mod shard;
pub mod sketch;
mod table;

pub use change::{Cause, Change, ChangeSink};
pub use key::{DATABASES, Key, KeyHasher};
pub use memory::{Entry, MAX_SHARD_BYTES, OutOfMemory};
pub use policy::Eviction;
pub use shard::{Access, KeyCount, Shard, ShardConfig, Stats};
