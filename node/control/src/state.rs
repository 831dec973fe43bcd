//! What the control plane's tasks share, and what the rest of the node may read of it.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use ringcache_access::Access;
use ringcache_base::Latest;
use ringcache_base::clock::{self, Millis};
use ringcache_cluster::{ClusterMap, Detector, NodeId, Placement, Profile, Report, Settings, voters};
use tokio::runtime::Handle;
use tokio::sync::Notify;

use crate::Disk;
use crate::peer::Peers;
use crate::raft::Consensus;
use crate::timings::Timings;

pub struct Control {
    runtime: Handle,
    pub profile: Profile,
    pub peers: Arc<Peers>,
    /// The latest map that Raft has applied here.
    pub maps: Latest<Arc<ClusterMap>>,
    /// What the next heartbeat is to say.
    pub reports: Latest<Option<Report>>,
    pub(crate) disk: Disk,
    pub(crate) consensus: ArcSwap<Consensus>,
    /// The settings to go by until there is a map.
    pub(crate) own_settings: Settings,
    pub(crate) detector: Mutex<Detector>,
    pub(crate) timings: Mutex<Timings>,
    /// The leader holds this lock while it makes and commits a new map, so that each map builds on the last.
    pub(crate) editing: tokio::sync::Mutex<Placement>,
    pub(crate) replan: Notify,
    /// The last leader that answered a heartbeat, and when that heartbeat was sent.
    pub(crate) last_leader: Mutex<Option<(NodeId, Millis)>>,
}

impl Control {
    /// Counts this start in `profile`, gives it the directory's id, and starts Raft. It must be called on the control
    /// runtime.
    pub async fn start(
        mut profile: Profile,
        own_settings: Settings,
        access: Arc<Access>,
        disk: Disk,
    ) -> io::Result<Self> {
        let writes_at_start = disk.writes();
        let identity = disk.begin_start().await?;
        profile.id = identity.id;
        profile.start = identity.starts;
        let peers = Arc::new(Peers::new(profile.clone(), identity.cluster_id, writes_at_start, access));
        let maps: Latest<Arc<ClusterMap>> = Latest::default();
        let consensus = Consensus::start(profile.id, &own_settings, &disk, &peers, &maps).await?;
        Ok(Self {
            runtime: Handle::current(),
            profile,
            peers,
            maps,
            reports: Latest::default(),
            disk,
            consensus: ArcSwap::from_pointee(consensus),
            own_settings,
            detector: Mutex::default(),
            timings: Mutex::default(),
            editing: tokio::sync::Mutex::default(),
            replan: Notify::new(),
            last_leader: Mutex::default(),
        })
    }

    /// Runs work on the control runtime, which has the connections for control calls, and waits for it.
    pub(crate) async fn on_own_thread<F>(self: &Arc<Self>, work: impl FnOnce(Arc<Self>) -> F) -> F::Output
    where
        F: Future<Output: Send> + Send + 'static,
    {
        self.runtime.spawn(work(self.clone())).await.expect("the control runtime lasts as long as the process")
    }

    pub fn voters(&self) -> BTreeSet<NodeId> {
        self.consensus().voters()
    }

    pub fn term(&self) -> u64 {
        self.consensus().term()
    }

    /// Stops Raft, so that this node counts as down from now on.
    pub async fn shut_down(&self) {
        self.consensus().shut_down().await;
    }

    /// Returns once the data directory is known to be an older copy than the one that this node last ran with.
    pub async fn found_rolled_back(&self) {
        self.peers.rollback.found.cancelled().await;
    }

    /// Stops Raft and drops its state, so that the next process on this data directory joins the cluster as a new node.
    pub async fn forget_identity(&self) -> io::Result<()> {
        self.shut_down().await;
        self.disk.forget_identity(self.member_addresses()).await
    }

    /// Returns the gRPC addresses of the nodes in the map.
    pub(crate) fn member_addresses(&self) -> BTreeSet<String> {
        self.map().nodes().map(|(_, member)| member.profile.addresses.grpc()).collect()
    }

    pub(crate) fn consensus(&self) -> Arc<Consensus> {
        self.consensus.load_full()
    }

    /// Returns the Raft leader, if it has a quorum and has answered this node lately.
    pub fn leader(&self) -> Option<NodeId> {
        let (leader, at) = (*self.last_leader.lock())?;
        (clock::monotonic() < at + self.failure_timeout().as_millis() as Millis).then_some(leader)
    }

    /// Returns whether the present voters are exactly those that [`voters::choose`] would pick.
    pub fn has_intended_voters(&self, map: &ClusterMap) -> bool {
        let present: BTreeSet<NodeId> = self.consensus().voters();
        voters::choose(map, &present, |_| true) == present
    }

    pub fn map(&self) -> Arc<ClusterMap> {
        self.maps.get()
    }

    pub fn failure_timeout(&self) -> Duration {
        let map = self.map();
        Duration::from_millis(if map.version == 0 { &self.own_settings } else { &map.settings }.failure_timeout_ms)
    }
}
