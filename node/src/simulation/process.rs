//! A simulated machine, and the node process on it.

use std::collections::BTreeMap;
use std::sync::Arc;

use ringcache_base::clock::Millis;
use ringcache_cluster::{ClusterMap, Detector, Incarnation, Placement, Profile, View};

use crate::keyspace::Keyspace;
use crate::replication::{Admission, Link, Replicator};

pub(super) struct Machine {
    /// What its next or present process says of itself.
    pub(super) profile: Profile,
    pub(super) process: Option<Process>,
    pub(super) paused_until: Millis,
    /// Its clock reads `clock_offset` at the start, and advances this much in every thousand true milliseconds.
    pub(super) clock_rate: u64,
    pub(super) clock_offset: Millis,
}

pub(super) struct Process {
    pub(super) replicator: Replicator,
    /// The latest map that Raft has applied here.
    pub(super) map: Arc<ClusterMap>,
    pub(super) view: Option<View>,
    pub(super) links: BTreeMap<Incarnation, Arc<Link>>,
    pub(super) detector: Detector,
    pub(super) placement: Placement,
    /// These two are in true time.
    pub(super) next_report_at: Millis,
    pub(super) vouched_at: Option<Millis>,
    pub(super) is_stopping: bool,
    pub(super) is_leaving: bool,
}

impl Machine {
    pub(super) fn clock(&self, now: Millis) -> Millis {
        self.clock_offset + now * self.clock_rate / 1000
    }

    pub(super) fn start(&mut self, nonce: u64, max_memory: u64, slots: u16) {
        (self.profile.nonce, self.profile.start, self.paused_until) = (nonce, self.profile.start + 1, 0);
        self.process = Some(Process {
            replicator: Replicator::new(Keyspace::new(max_memory, 1 + nonce as usize % 2, slots)),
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

    pub(super) fn is_awake(&self, now: Millis) -> bool {
        self.process.is_some() && now >= self.paused_until
    }

    pub(super) fn incarnation(&self) -> Option<Incarnation> {
        self.process.as_ref()?.replicator.me()
    }

    /// Acts on the latest map, as a node's data runtime does.
    pub(super) fn apply_map(&mut self, now: Millis) {
        let (clock, nonce) = (self.clock(now), self.profile.nonce);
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

    /// The epoch in which it would serve the slot if asked now. A paused process could wake at any moment.
    pub(super) fn serves(&self, slot: u16, now: Millis) -> Option<u64> {
        let (process, clock) = (self.process.as_ref()?, self.clock(now));
        let admission = process.replicator.keyspace.lock_slot(slot).sink.admit(slot, false, clock);
        let serves = matches!(admission, Admission::Run { .. }) && process.replicator.has_quorum_lease(clock);
        process.view.as_ref().filter(|_| serves).map(|view| view.map.slots.get(slot).epoch)
    }
}
