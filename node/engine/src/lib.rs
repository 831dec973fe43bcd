//! Holds a node's data: its shards, their memory budget, and whatever follows their changes. The crate is internal to
//! ringcache. Nothing here does I/O.
//!
//! The [`Keyspace`] has the shards. Each passes its changes to a [`Sink`], which has three consumers: the [`Copies`]
//! queue them for followers, the [`Journal`] for the disk, and the [`observe`]rs wake or invalidate clients.

mod blocking;
mod copies;
mod cursor;
mod journal;
mod keyspace;
mod lock_leases;
pub mod locks;
pub mod observe;
mod peer_queue;
mod progress;
mod record;
mod replay;
pub mod replication;
mod replies;
mod sink;
#[cfg(any(test, feature = "testing"))]
pub mod testing;
pub mod tracking;

pub use blocking::{BlockedOn, await_wake};
pub use copies::{Admission, Copies};
pub use cursor::Cursor;
pub use journal::{Durability, Journal};
pub use keyspace::{Budget, DistinctKeys, HeldShard, Keyspace, ShardGuard, Shortage, run_upkeep};
pub use progress::Progress;
pub use record::split_records;
pub use replay::Replay;
pub use replies::{MAX_RESEND_MS, Recalled, RequestId};
pub use sink::{Shard, Sink, scratch_shard};
