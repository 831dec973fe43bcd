//! The control plane: joining, heartbeats, Raft, and the leader's planning. It has a thread of its own.

mod disk;
mod heartbeat;
mod joining;
mod leader;
mod leaving;
mod raft;
mod recovery;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use ringcache_base::clock::{self, Millis};
use ringcache_cluster::{Addresses, ClusterMap, Detector, Edit, NodeId, Placement, Profile, Report, Settings, voters};
use serde::{Deserialize, Serialize};
use tokio::runtime::Handle;
use tokio::sync::{Notify, watch};

use self::raft::{Consensus, RaftRequest};
use crate::access::Access;
use crate::config::Config;
use crate::http::Portrait;
use crate::node::Node;
use crate::peer::Peers;
use crate::telemetry::{Span, Stats};

pub(crate) use self::disk::Disk;
pub(crate) use self::leader::EditError;
pub(crate) use self::leaving::leave;
#[cfg(test)]
pub(crate) use self::leaving::slots_are_safe;
pub(crate) use self::recovery::recover;

pub(crate) struct Control {
    pub(crate) runtime: Handle,
    pub(crate) profile: Profile,
    pub(crate) peers: Arc<Peers>,
    /// The latest map that Raft has applied here.
    pub(crate) maps: watch::Sender<Arc<ClusterMap>>,
    /// What the next heartbeat is to say.
    pub(crate) reports: watch::Sender<Option<Report>>,
    disk: Disk,
    consensus: ArcSwap<Consensus>,
    /// The settings to go by until there is a map.
    own_settings: Settings,
    detector: Mutex<Detector>,
    /// Held while the leader makes and commits a new map, so that each builds on the last.
    editing: tokio::sync::Mutex<Placement>,
    replan: Notify,
    /// The last leader that answered a heartbeat, and when that was sent.
    last_leader: Mutex<Option<(NodeId, Millis)>>,
}

/// A control call. A peer format.
#[derive(Serialize, Deserialize)]
pub(crate) enum Request {
    Raft(RaftRequest),
    Report(Report),
    /// From a node that has yet to join.
    Starting(NodeId),
    Edit(Edit),
    Stats,
    Survey,
    RestartRaft,
    Portrait(Span),
}

impl Control {
    /// To be called on the control runtime.
    pub(crate) async fn start(
        config: &Config,
        access: Arc<Access>,
        addresses: Addresses,
        disk: Disk,
    ) -> Result<Self, String> {
        let failed =
            |error: std::io::Error| format!("cannot use the data directory {}: {error}", config.data_dir.display());
        let identity = disk.begin_start().await.map_err(failed)?;
        let profile = Profile {
            id: identity.id,
            start: identity.starts,
            nonce: rand::random(),
            name: config.name.clone(),
            zone: config.zone.clone(),
            weight: config.weight,
            addresses,
            persists: config.persistence.mode != crate::persistence::Mode::None,
        };
        let (peers, maps) =
            (Arc::new(Peers::new(profile.clone(), identity.cluster_id, access)), watch::Sender::default());
        let consensus = Consensus::start(profile.id, &config.settings, &disk, &peers, &maps).await.map_err(failed)?;
        Ok(Self {
            runtime: Handle::current(),
            profile,
            peers,
            maps,
            reports: watch::Sender::default(),
            disk,
            consensus: ArcSwap::from_pointee(consensus),
            own_settings: config.settings.clone(),
            detector: Mutex::default(),
            editing: tokio::sync::Mutex::default(),
            replan: Notify::new(),
            last_leader: Mutex::default(),
        })
    }

    pub(crate) fn consensus(&self) -> Arc<Consensus> {
        self.consensus.load_full()
    }

    /// The Raft leader, if it has a quorum and has answered this node lately.
    pub(crate) fn leader(&self) -> Option<NodeId> {
        let (leader, at) = (*self.last_leader.lock())?;
        (clock::monotonic() < at + self.failure_timeout().as_millis() as Millis).then_some(leader)
    }

    /// Whether the voters are who they should be.
    pub(crate) fn has_enough_voters(&self, map: &ClusterMap) -> bool {
        let present: BTreeSet<NodeId> = self.consensus().voters();
        voters::choose(map, &present, |_| true) == present
    }

    pub(crate) fn map(&self) -> Arc<ClusterMap> {
        self.maps.borrow().clone()
    }

    fn failure_timeout(&self) -> Duration {
        let map = self.maps.borrow();
        Duration::from_millis(if map.version == 0 { &self.own_settings } else { &map.settings }.failure_timeout_ms)
    }
}

/// Runs the control plane. It ends only if the node cannot go on, and then says why.
pub(crate) async fn run(node: Arc<Node>) -> String {
    let control = &node.control;
    let reason = tokio::select! {
        error = joining::discover(&node) => error,
        error = joining::stay_joined(&node) => error,
        never = heartbeat::report(&node) => match never {},
        never = heartbeat::watch_peers(control) => match never {},
        never = leader::plan(control) => match never {},
        never = leader::keep_voters(control) => match never {},
        never = leader::abdicate_if_blind(control) => match never {},
        error = watch_raft(control) => error,
    };
    format!("cannot keep the cluster's state in {}: {reason}", node.config.data_dir.display())
}

async fn watch_raft(control: &Control) -> std::io::Error {
    loop {
        tokio::time::sleep(control.failure_timeout() / 4).await;
        if let Some(error) = control.consensus().failure() {
            return error;
        }
    }
}

/// Answers another node's call.
pub(crate) async fn answer(node: &Arc<Node>, request: Request) -> Result<serde_json::Value, String> {
    let control = &node.control;
    match request {
        Request::Raft(request) => return control.consensus().answer(request).await,
        Request::Report(report) => serde_json::to_value(control.hear(report)),
        Request::Starting(id) => serde_json::to_value(control.hear_starting(id)),
        Request::Edit(edit) => serde_json::to_value(control.edit(edit).await),
        Request::Stats => serde_json::to_value(look_at_shards(node, Stats::of).await?),
        Request::Portrait(span) => {
            serde_json::to_value(look_at_shards(node, move |node| Portrait::of(node, span)).await?)
        }
        Request::Survey => serde_json::to_value(control.survey()?),
        Request::RestartRaft => serde_json::to_value(control.restart_raft().await?),
    }
    .map_err(|error| error.to_string())
}

/// The control thread must not wait for a shard's lock.
async fn look_at_shards<T: Send + 'static>(
    node: &Arc<Node>,
    look: impl FnOnce(&Node) -> T + Send + 'static,
) -> Result<T, String> {
    let node = node.clone();
    tokio::task::spawn_blocking(move || look(&node)).await.map_err(|error| error.to_string())
}
