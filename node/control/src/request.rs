//! The calls that the control planes of two nodes make to each other.

use ringcache_cluster::{Edit, NodeId, Report};
use serde::{Deserialize, Serialize};

use crate::raft::RaftRequest;
use crate::rollback::DiskMark;
use crate::timings::Stamp;

/// A control call. Its serde form is part of the peer protocol.
#[derive(Serialize, Deserialize)]
pub(crate) enum Request {
    Raft(RaftRequest),
    Report(Heartbeat),
    /// The heartbeat of a node that has yet to join.
    Starting(NodeId),
    Edit(Edit),
    Survey,
    RestartRaft,
}

/// To the first release, which ignores the other fields, this is just a report.
#[derive(Serialize, Deserialize)]
pub(crate) struct Heartbeat {
    #[serde(flatten)]
    pub(crate) report: Report,
    #[serde(default)]
    pub(crate) stamp: Option<Stamp>,
    #[serde(default)]
    pub(crate) disk_mark: Option<DiskMark>,
}
