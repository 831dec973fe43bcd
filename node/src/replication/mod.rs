//! Primary-and-follower replication, as state machines that take events and the time, and do no I/O.
//!
//! Each pair of nodes has a [`Link`]: in each direction one reliable, ordered stream of [records](record) for all their
//! slots, whose acknowledgements carry leases. What a node holds of each slot is in [`Copies`], under the lock of the
//! slot's shard. The [`Replicator`] moves slots between roles as the map changes. `docs/replication.md` has the rules.

mod copier;
mod copies;
mod cursor;
mod digest;
mod frame;
mod journal;
mod link;
mod receiver;
mod record;
mod replicator;
mod review;
mod roles;
mod sender;
mod ticket;

pub(crate) use copies::{Admission, Copies};
pub(crate) use cursor::Cursor;
pub(crate) use digest::digest;
pub(crate) use frame::{Acknowledgement, FrameHeader, MAX_FRAME_BYTES};
pub(crate) use journal::{Durability, Journal, Replay};
pub(crate) use link::Link;
pub(crate) use replicator::Replicator;
use ringcache_store::Malformed;

pub(crate) use ticket::{Progress, Ticket};
