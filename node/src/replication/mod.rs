//! Primary-and-follower replication, as state machines that take events and the time, and do no I/O.
//!
//! Each pair of nodes has a [`Link`]: in each direction one reliable, ordered stream of [records](record) for all their
//! slots, whose acknowledgements carry leases. What a node holds of each slot is in [`Copies`], under the lock of the
//! slot's shard. The [`Replicator`] moves slots between roles as the map changes. `docs/replication.md` has the rules.

mod copier;
mod copies;
mod frame;
mod link;
mod receiver;
mod record;
mod replicator;
mod roles;
mod sender;
mod ticket;

pub(crate) use copies::{Admission, Copies};
pub(crate) use frame::{Acknowledgement, FrameHeader, MAX_FRAME_BYTES};
pub(crate) use link::Link;
pub(crate) use replicator::Replicator;
pub(crate) use ticket::{Progress, Ticket};

/// A peer sent what no correct node sends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("malformed replication data: {0}")]
pub(crate) struct Malformed(pub(crate) &'static str);

impl From<bytes::TryGetError> for Malformed {
    fn from(_: bytes::TryGetError) -> Self {
        Self("it ends too soon")
    }
}
