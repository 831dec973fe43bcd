//! Replicates slots from primaries to followers, with state machines that take events and the time, and do no I/O.
//!
//! Each pair of nodes has a [`Link`]: in each direction one reliable, ordered stream of [records](crate::record) for all
//! their slots, whose acknowledgements carry leases. What a node holds of each slot is in
//! [`Copies`](crate::copies::Copies), under the lock of the slot's shard. The [`Replicator`] moves slots between roles as
//! the map changes. `docs/replication.md` has the rules.

mod copier;
mod databases;
mod digest;
mod disk_health;
mod frame;
mod large_change;
mod leases;
mod link;
mod receiver;
mod replicator;
mod review;
mod roles;
mod sender;
mod serving;
mod ticket;
mod unsynced;

pub use digest::digest;
pub use frame::{Acknowledgement, Frame, FrameHeader, MAX_FRAME_BYTES};
pub use leases::{LeaseGrant, LeaseRequest};
pub use link::Link;
pub use replicator::Replicator;
pub use sender::Lag;
pub use ticket::Ticket;
