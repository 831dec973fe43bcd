//! The one manual repair: starting Raft again after a majority of its voters has lost its state.
//!
//! The survivor with the newest log becomes the only voter. The others then learn from it, and get votes as usual.

use std::collections::BTreeSet;
use std::sync::Arc;

use futures_util::future::join_all;
use ringcache_cluster::NodeId;
use serde::{Deserialize, Serialize};

use crate::Control;
use crate::raft::Consensus;
use crate::request::Request;

/// One node's account of its Raft state.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Survey {
    has_leader: bool,
    /// The term and index of the node's last log entry.
    last_entry: Option<(u64, u64)>,
    /// There are two sets while the voters are changing.
    voters: Vec<BTreeSet<NodeId>>,
}

async fn recover(control: &Control) -> Result<u64, String> {
    let me = control.profile.id;
    let timeout = control.failure_timeout();
    let ask =
        |id: NodeId| async move { Some((id, control.peers.call::<Survey>(id, &Request::Survey, timeout).await.ok()?)) };
    let mut surveys: Vec<(NodeId, Survey)> =
        join_all(control.peers.known().into_iter().map(ask)).await.into_iter().flatten().collect();
    surveys.push((me, control.survey()?));
    let newest = surveys
        .iter()
        .filter(|(_, survey)| survey.last_entry.is_some())
        .max_by_key(|(id, survey)| (survey.last_entry, *id));
    let (newest_node, newest) =
        newest.ok_or("no node in reach has the cluster's state; to start afresh, empty every data directory")?;
    let has_majority =
        |voters: &BTreeSet<NodeId>| surveys.iter().filter(|(id, _)| voters.contains(id)).count() > voters.len() / 2;
    if newest.voters.iter().all(has_majority) {
        return Err("a majority of the voters is in reach, so the cluster needs no recovery".into());
    }
    if surveys.iter().any(|(_, survey)| survey.has_leader) {
        return Err("a node in reach has just heard from a Raft leader, so the cluster may need no recovery".into());
    }
    if *newest_node == me {
        return control.restart_raft().await;
    }
    control
        .peers
        .call(*newest_node, &Request::RestartRaft, 10 * timeout)
        .await
        .map_err(|error| format!("recovery failed: {error}"))
}

impl Control {
    /// Returns the version of the recovered map, or why there is nothing to recover. It may be called on any runtime.
    pub async fn recover(self: &Arc<Self>) -> Result<u64, String> {
        self.on_own_thread(async move |control| recover(&control).await).await
    }

    pub(crate) fn survey(&self) -> Result<Survey, String> {
        let (last_entry, voters) = self.consensus().log_summary(&self.disk).map_err(|error| error.to_string())?;
        Ok(Survey { has_leader: self.leader().is_some(), last_entry, voters })
    }

    pub(crate) async fn restart_raft(&self) -> Result<u64, String> {
        let _no_edits = self.editing.lock().await;
        self.consensus().shut_down().await;
        let rewritten = Consensus::make_sole_voter(self.profile.id, &self.profile.name, &self.disk).await;
        let started =
            Consensus::start(self.profile.id, &self.map().settings, &self.disk, &self.peers, &self.maps).await;
        started
            .map(|consensus| self.consensus.store(Arc::new(consensus)))
            .and(rewritten)
            .map_err(|error| error.to_string())
    }
}
