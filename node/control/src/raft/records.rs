//! Raft's data as ringcache stores and sends it, so that a new openraft changes no format.

use std::collections::BTreeSet;

use openraft::type_config::alias::{EntryOf, LeaderIdOf, LogIdOf, SnapshotMetaOf, VoteOf};
use openraft::{EmptyNode, EntryPayload, Membership, StoredMembership};
use ringcache_cluster::{ClusterMap, Level, NodeId, Update};
use serde::{Deserialize, Serialize};

use super::Types;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct LogId {
    pub(super) term: u64,
    pub(super) leader: NodeId,
    pub(super) index: u64,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Vote {
    pub(super) term: u64,
    pub(super) leader: NodeId,
    pub(super) committed: bool,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Members {
    /// There are two sets while the voters are changing.
    pub(super) voters: Vec<BTreeSet<NodeId>>,
    pub(super) nodes: BTreeSet<NodeId>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Entry {
    pub(super) id: LogId,
    pub(super) payload: Payload,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Payload {
    Blank,
    Update(Box<Update>),
    Members(Members),
}

/// The whole state of the state machine.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Snapshot {
    pub(super) applied: Option<LogId>,
    pub(super) members_id: Option<LogId>,
    pub(super) members: Members,
    pub(super) map: std::sync::Arc<ClusterMap>,
}

impl Entry {
    /// Returns the cluster's feature level after this entry, if the entry changes the settings.
    pub(super) fn level(&self) -> Option<Level> {
        match &self.payload {
            Payload::Update(update) => update.level(),
            Payload::Blank | Payload::Members(_) => None,
        }
    }
}

impl Snapshot {
    pub(super) fn meta(&self) -> SnapshotMetaOf<Types> {
        let last_membership = StoredMembership::new(self.members_id.map(Into::into), self.members.clone().into());
        SnapshotMetaOf::<Types> { last_log_id: self.applied.map(Into::into), last_membership }
    }
}

impl From<LogIdOf<Types>> for LogId {
    fn from(id: LogIdOf<Types>) -> Self {
        Self { term: id.leader_id.term, leader: id.leader_id.node_id, index: id.index }
    }
}

impl From<LogId> for LogIdOf<Types> {
    fn from(id: LogId) -> Self {
        Self::new(LeaderIdOf::<Types> { term: id.term, node_id: id.leader }, id.index)
    }
}

impl From<VoteOf<Types>> for Vote {
    fn from(vote: VoteOf<Types>) -> Self {
        Self { term: vote.leader_id.term, leader: vote.leader_id.node_id, committed: vote.committed }
    }
}

impl From<Vote> for VoteOf<Types> {
    fn from(vote: Vote) -> Self {
        Self { leader_id: LeaderIdOf::<Types> { term: vote.term, node_id: vote.leader }, committed: vote.committed }
    }
}

impl From<&Membership<NodeId, EmptyNode>> for Members {
    fn from(membership: &Membership<NodeId, EmptyNode>) -> Self {
        Self { voters: membership.get_joint_config().clone(), nodes: membership.nodes().map(|(&id, _)| id).collect() }
    }
}

impl From<Members> for Membership<NodeId, EmptyNode> {
    fn from(members: Members) -> Self {
        Self::new_with_defaults(members.voters, members.nodes)
    }
}

impl From<EntryOf<Types>> for Entry {
    fn from(entry: EntryOf<Types>) -> Self {
        let payload = match entry.payload {
            EntryPayload::Blank => Payload::Blank,
            EntryPayload::Normal(update) => Payload::Update(Box::new(update)),
            EntryPayload::Membership(membership) => Payload::Members((&membership).into()),
        };
        Self { id: entry.log_id.into(), payload }
    }
}

impl From<Entry> for EntryOf<Types> {
    fn from(entry: Entry) -> Self {
        let payload = match entry.payload {
            Payload::Blank => EntryPayload::Blank,
            Payload::Update(update) => EntryPayload::Normal(*update),
            Payload::Members(members) => EntryPayload::Membership(members.into()),
        };
        Self { log_id: entry.id.into(), payload }
    }
}
