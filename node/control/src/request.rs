//! The calls that the control planes of two nodes make to each other.

use ringcache_cluster::{Edit, NodeId, Report};
use serde::{Deserialize, Serialize};

use crate::raft::RaftRequest;

/// A control call. Its serde form is part of the peer protocol.
#[derive(Serialize, Deserialize)]
pub(crate) enum Request {
    Raft(RaftRequest),
    Report(Report),
    /// The heartbeat of a node that has yet to join.
    Starting(NodeId),
    Edit(Edit),
    Survey,
    RestartRaft,
}
