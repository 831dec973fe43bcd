//! The control plane: joining, heartbeats, Raft, and the leader's planning. Internal to ringcache.
//!
//! It has a thread of its own. This crate does not depend on the one that has the shards, so load cannot stall it.

mod disk;
mod heartbeat;
mod joining;
mod leader;
pub mod peer;
mod raft;
mod recovery;
mod request;
mod resignation;
mod rollback;
mod service;
mod state;
mod timings;

pub use disk::Disk;
pub use leader::EditError;
pub use state::Control;
pub use timings::Timing;
