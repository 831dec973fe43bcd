//! Runs Raft with openraft. None of openraft's types leaves this module, and none is stored or sent as it is.

mod log;
mod machine;
mod network;
mod records;
mod rewrite;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;
use std::time::Duration;

use openraft::async_runtime::WatchReceiver;
use openraft::{ChangeMembers, EmptyNode, Instant, Raft, RaftMetrics, SnapshotPolicy};
use ringcache_base::Latest;
use ringcache_cluster::{ClusterMap, NodeId, Settings, Update};

use self::log::Log;
use self::machine::Machine;
use self::network::Network;
use crate::Disk;
use crate::peer::Peers;

pub(crate) use self::network::RaftRequest;

openraft::declare_raft_types!(
    /// The response to an update says whether it applied. Addresses are kept by [`Peers`], not by Raft.
    pub(crate) Types: D = Update, R = bool, NodeId = NodeId, Node = EmptyNode
);

const LOGS_BETWEEN_SNAPSHOTS: u64 = 256;

pub(crate) struct Consensus {
    raft: Raft<Types, Machine>,
}

impl Consensus {
    /// Starts Raft, which publishes each map that it applies to `maps`.
    pub(crate) async fn start(
        id: NodeId,
        settings: &Settings,
        disk: &Disk,
        peers: &Arc<Peers>,
        maps: &Latest<Arc<ClusterMap>>,
    ) -> io::Result<Self> {
        let timeout_ms = settings.failure_timeout_ms;
        // A follower waits out the leader's lease, which is the longest election timeout, and then its own election
        // timeout. So an election starts within 0.9 failure timeouts, just before the old leader can be declared down.
        let config = openraft::Config {
            heartbeat_interval: timeout_ms / 8,
            election_timeout_min: timeout_ms * 30 / 100,
            election_timeout_max: timeout_ms * 45 / 100,
            enable_pre_vote: Some(true),
            // The map and the committed index reach the disk only now and then. So a leader that resumed without an election
            // could plan from an old map.
            enable_leader_restore: Some(false),
            // A node that has been rolled back normally notices, and takes a new id. If it has lost only what it wrote after
            // its last heartbeat, nobody can tell, and the leader must send those entries again rather than stop.
            allow_log_reversion: Some(true),
            install_snapshot_timeout: 10 * timeout_ms,
            max_payload_entries: 32,
            snapshot_policy: SnapshotPolicy::LogsSinceLast(LOGS_BETWEEN_SNAPSHOTS),
            max_in_snapshot_log_to_keep: 32,
            replication_lag_threshold: 2 * LOGS_BETWEEN_SNAPSHOTS,
            backoff: "10ms 20ms 40ms ...100ms".into(),
            ..Default::default()
        };
        let config = Arc::new(config.validate().map_err(io::Error::other)?);
        let publish_peers = peers.clone();
        let maps = maps.clone();
        let machine = Machine::open(disk.clone(), move |map| {
            publish_peers.learn_from(&map);
            maps.set(map);
        })?;
        let raft = Raft::new(id, config, Network(peers.clone()), Log::new(disk.clone()), machine);
        Ok(Self { raft: raft.await.map_err(io::Error::other)? })
    }

    fn metrics<T>(&self, read: impl FnOnce(&RaftMetrics<Types>) -> T) -> T {
        read(&self.raft.metrics().borrow_watched())
    }

    pub(crate) fn voters(&self) -> BTreeSet<NodeId> {
        self.raft.voter_ids().collect()
    }

    pub(crate) fn term(&self) -> u64 {
        self.metrics(|metrics| metrics.current_term)
    }

    /// Returns the node that was last known to lead, which may be long gone.
    pub(crate) fn leader(&self) -> Option<NodeId> {
        self.metrics(|metrics| metrics.current_leader)
    }

    /// Returns whether this node leads, has applied all that earlier leaders committed, and has heard from a quorum so
    /// recently that no other leader can have been elected. Raft itself still calls a node the leader after it has lost
    /// its quorum.
    pub(crate) fn is_leading(&self) -> bool {
        let config = self.raft.config();
        let lease = Duration::from_millis(config.election_timeout_min + config.election_timeout_max);
        self.metrics(|metrics| {
            let is_alone = metrics.membership_config.voter_ids().eq([metrics.id]);
            metrics.state.is_leader()
                && metrics.last_applied.is_some_and(|applied| applied.leader_id.term == metrics.current_term)
                && (is_alone || metrics.last_quorum_acked.is_some_and(|acked| acked.elapsed() < lease))
        })
    }

    /// Returns why Raft has stopped, if it has stopped by itself.
    pub(crate) fn failure(&self) -> Option<io::Error> {
        let fatal = self.metrics(|metrics| metrics.running_state.clone().err());
        fatal.filter(|fatal| !matches!(fatal, openraft::errors::Fatal::Stopped)).map(io::Error::other)
    }

    /// Makes this node the only voter of a new group. Does nothing if the node is in a group already.
    pub(crate) async fn found(&self) {
        if self.raft.is_initialized().await == Ok(false) {
            let _ = self.raft.initialize(BTreeSet::from([*self.raft.node_id()])).await;
            let _ = self.raft.wait(Some(Duration::from_secs(1))).current_leader(*self.raft.node_id(), "founding").await;
        }
    }

    /// Returns whether the update is known to have been applied.
    pub(crate) async fn propose(&self, update: Update, timeout: Duration) -> bool {
        matches!(tokio::time::timeout(timeout, self.raft.client_write(update)).await, Ok(Ok(response)) if response.data)
    }

    /// Moves Raft's membership towards these voters and these other nodes.
    pub(crate) async fn change_membership(&self, voters: BTreeSet<NodeId>, mut nodes: BTreeSet<NodeId>) {
        nodes.extend(&voters);
        let present = self.metrics(|metrics| metrics.membership_config.clone());
        let listed: BTreeSet<NodeId> = present.nodes().map(|(&id, _)| id).collect();
        let added: BTreeMap<NodeId, EmptyNode> =
            nodes.difference(&listed).map(|&id| (id, EmptyNode::default())).collect();
        let removed: BTreeSet<NodeId> = listed.difference(&nodes).copied().collect();
        let changes = [
            (!added.is_empty()).then_some(ChangeMembers::AddNodes(added)),
            (*present.get_joint_config() != [voters.clone()]).then_some(ChangeMembers::ReplaceAllVoters(voters)),
            (!removed.is_empty()).then_some(ChangeMembers::RemoveNodes(removed)),
        ];
        for change in changes.into_iter().flatten() {
            if let Err(error) = self.raft.change_membership(change, true).await {
                return tracing::debug!(%error, "could not change Raft's membership");
            }
        }
    }

    pub(crate) async fn transfer_leadership(&self, to: NodeId, timeout: Duration) {
        if self.raft.trigger().transfer_leader(to).await.is_ok() {
            let is_over =
                |metrics: &RaftMetrics<Types>| metrics.current_leader.is_some_and(|leader| leader != metrics.id);
            let _ = self.raft.wait(Some(timeout)).metrics(is_over, "handing over").await;
        }
    }

    pub(crate) async fn shut_down(&self) {
        let _ = self.raft.shutdown().await;
    }
}

#[cfg(test)]
mod tests {
    use openraft::StorageError;
    use openraft::testing::log::{StoreBuilder, Suite};
    use tempfile::TempDir;

    use super::*;

    struct Builder;

    impl StoreBuilder<Types, Log, Machine, TempDir> for Builder {
        async fn build(&self) -> Result<(TempDir, Log, Machine), StorageError<Types>> {
            let directory = tempfile::tempdir().unwrap();
            let disk = Disk::open(directory.path()).unwrap();
            Ok((directory, Log::new(disk.clone()), Machine::open(disk, drop).unwrap()))
        }
    }

    #[tokio::test]
    async fn storage_passes_the_openraft_suite() {
        Suite::test_all(Builder).await.unwrap();
    }
}
