//! Simulates a machine, and the node process on it.

use std::collections::BTreeMap;
use std::sync::Arc;

use ringcache_base::clock::Millis;
use ringcache_cluster::{ClusterMap, Detector, Incarnation, Placement, Profile, View};
use ringcache_engine::replication::{Link, Replicator};
use ringcache_engine::{Admission, Keyspace};
use ringcache_routing::Executor;

use crate::disk::Disk;

pub(crate) struct Machine {
    /// The machine's present or next process describes itself with this profile.
    pub(crate) profile: Profile,
    pub(crate) process: Option<Process>,
    /// The machine has a disk if its node stores keys.
    pub(crate) disk: Option<Disk>,
    pub(crate) paused_until: Millis,
    /// Slow commands keep the process's request threads busy until then. Its control thread goes on.
    pub(crate) busy_until: Millis,
    /// The machine's clock reads `clock_offset` at the start, and advances this much in every thousand true
    /// milliseconds.
    pub(crate) clock_rate: u64,
    pub(crate) clock_offset: Millis,
}

pub(crate) struct Process {
    pub(crate) replicator: Arc<Replicator>,
    pub(crate) executor: Executor,
    /// This is the latest map that Raft has applied here.
    pub(crate) map: Arc<ClusterMap>,
    pub(crate) view: Option<View>,
    pub(crate) links: BTreeMap<Incarnation, Arc<Link>>,
    pub(crate) detector: Detector,
    pub(crate) placement: Placement,
    /// This time and `vouched_at` are in true time, not by the machine's clock.
    pub(crate) next_report_at: Millis,
    pub(crate) vouched_at: Option<Millis>,
    pub(crate) is_stopping: bool,
    pub(crate) is_leaving: bool,
}

impl Machine {
    pub(crate) fn clock(&self, now: Millis) -> Millis {
        self.clock_offset + now * self.clock_rate / 1000
    }

    pub(crate) fn start(&mut self, nonce: u64, max_memory: u64, slots: u16) {
        self.profile.nonce = nonce;
        self.profile.start += 1;
        self.paused_until = 0;
        self.busy_until = 0;
        let keyspace = Arc::new(Keyspace::new(max_memory, 1 + nonce as usize % 2, slots));
        if let Some(disk) = &mut self.disk {
            disk.load(&keyspace, slots);
        }
        let replicator = Arc::new(Replicator::new(keyspace.clone()));
        self.process = Some(Process {
            executor: Executor::new(
                ringcache_commands::testing::dispatcher(keyspace, Arc::default()),
                replicator.clone(),
            ),
            replicator,
            map: Arc::default(),
            view: None,
            links: BTreeMap::new(),
            detector: Detector::default(),
            placement: Placement::default(),
            next_report_at: 0,
            vouched_at: None,
            is_stopping: false,
            is_leaving: false,
        });
    }

    /// Returns whether the process's control thread runs.
    pub(crate) fn is_running(&self, now: Millis) -> bool {
        self.process.is_some() && now >= self.paused_until
    }

    /// Returns whether the process's request threads are free too.
    pub(crate) fn is_awake(&self, now: Millis) -> bool {
        self.is_running(now) && now >= self.busy_until
    }

    pub(crate) fn joined(&self) -> Option<(&Process, &View)> {
        let process = self.process.as_ref()?;
        Some((process, process.view.as_ref()?))
    }

    pub(crate) fn incarnation(&self) -> Option<Incarnation> {
        self.process.as_ref()?.replicator.me()
    }

    /// Acts on the latest map, as a node's data runtime does.
    pub(crate) fn apply_map(&mut self, now: Millis) {
        let clock = self.clock(now);
        let nonce = self.profile.nonce;
        let Some(process) = &mut self.process else { return };
        let me = process.map.incarnation_of(nonce);
        let is_new = process.view.as_ref().is_none_or(|view| view.map.version < process.map.version);
        if is_new && (me.is_some() || process.replicator.me().is_some()) {
            let links = process.replicator.on_map(process.map.clone(), me, clock);
            process.links.retain(|_, link| !link.is_closed());
            process.links.extend(links.into_iter().map(|link| (link.peer, link)));
            process.view = me.map(|me| View::new(process.map.clone(), me));
        }
    }

    /// Returns the epoch in which the machine would serve the slot if asked now. A paused process counts too, since it
    /// could wake at any moment.
    pub(crate) fn serves(&self, slot: u16, now: Millis) -> Option<u64> {
        let process = self.process.as_ref()?;
        let clock = self.clock(now);
        let admission = process.replicator.keyspace.lock_slot(slot).sink.admit(slot, false, clock);
        let serves = matches!(admission, Admission::Run { .. }) && process.replicator.has_quorum_lease(clock);
        process.view.as_ref().filter(|_| serves).map(|view| view.map.slots.get(slot).epoch)
    }
}
