//! What all parts of a running node share.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use arc_swap::ArcSwapOption;
use ringcache_base::clock;
use ringcache_base::limits::Limits;
use ringcache_cluster::{Addresses, Settings, View};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::access::Access;
use crate::config::Config;
use crate::control::Control;
use crate::keyspace::Keyspace;
use crate::net::Clients;
use crate::persistence::Persistence;
use crate::pubsub::Hub;
use crate::replication::{Admission, Replicator};
use crate::route::Forwarder;
use crate::telemetry::{Counters, Telemetry};
use crate::tracking::Inboxes;

pub(crate) struct Node {
    pub(crate) config: Config,
    pub(crate) addresses: Addresses,
    pub(crate) run_id: u128,
    pub(crate) access: Arc<Access>,
    pub(crate) clients: Arc<Clients>,
    pub(crate) persistence: Persistence,
    pub(crate) control: Control,
    pub(crate) replicator: Replicator,
    /// `None` until this process is in the map.
    pub(crate) view: ArcSwapOption<View>,
    /// Signalled after each new view.
    pub(crate) view_changes: watch::Sender<()>,
    pub(crate) forwarder: Forwarder,
    pub(crate) inboxes: Inboxes,
    pub(crate) pubsub: Arc<Hub>,
    pub(crate) scripts: ringcache_script::Cache,
    pub(crate) counters: Counters,
    pub(crate) telemetry: Telemetry,
    /// Requests that wait for something. Shutdown lets them finish.
    pub(crate) requests: TaskTracker,
    /// Cancelled when the node is told to stop, and begins to hand its slots over.
    pub(crate) stopping: CancellationToken,
    /// Cancelled when that is done, and connections are to close.
    pub(crate) closing: CancellationToken,
    /// The last answer of [`readiness`](Self::readiness).
    pub(crate) ready: watch::Sender<bool>,
    has_caught_up: AtomicBool,
}

impl Node {
    pub(crate) fn new(config: Config, access: Arc<Access>, addresses: Addresses, control: Control) -> Arc<Self> {
        let keyspace = Keyspace::new(config.max_memory, config.threads, ringcache_proto::SLOT_COUNT);
        Arc::new_cyclic(|node| Self {
            persistence: Persistence::new(&config, control.profile.id, keyspace.shard_count()),
            replicator: Replicator::new(keyspace),
            clients: Clients::new(config.max_client_memory),
            pubsub: Arc::new(Hub::new(config.max_memory)),
            scripts: ringcache_script::Cache::new(config.max_memory as usize),
            config,
            addresses,
            run_id: rand::random(),
            control,
            view: ArcSwapOption::empty(),
            view_changes: watch::Sender::new(()),
            forwarder: Forwarder::new(node.clone(), access.dialer.clone()),
            access,
            inboxes: Inboxes::default(),
            counters: Counters::new(),
            telemetry: Telemetry::default(),
            requests: TaskTracker::new(),
            stopping: CancellationToken::new(),
            closing: CancellationToken::new(),
            ready: watch::Sender::new(false),
            has_caught_up: AtomicBool::new(false),
        })
    }

    pub(crate) fn view(&self) -> Option<Arc<View>> {
        self.view.load_full()
    }

    pub(crate) async fn await_view(&self, is_wanted: impl Fn(&View) -> bool) -> Arc<View> {
        let mut changes = self.view_changes.subscribe();
        loop {
            if let Some(view) = self.view().filter(|view| is_wanted(view)) {
                return view;
            }
            let _ = changes.changed().await;
        }
    }

    /// Reads the cluster's settings, or this node's own until it has joined.
    pub(crate) fn settings<T>(&self, read: impl FnOnce(&Settings) -> T) -> T {
        read(self.view.load().as_ref().map_or(&self.config.settings, |view| &view.map.settings))
    }

    #[inline]
    pub(crate) fn limits(&self) -> Limits {
        self.settings(|settings| settings.limits)
    }

    /// Whether the node should be sent requests, or else why not.
    pub(crate) fn readiness(&self) -> Result<(), &'static str> {
        let readiness = self.check_readiness();
        if self.ready.send_if_modified(|ready| std::mem::replace(ready, readiness.is_ok()) != *ready) {
            match readiness {
                Ok(()) => tracing::info!("ready"),
                Err(reason) => tracing::info!("not ready: {reason}"),
            }
        }
        readiness
    }

    fn check_readiness(&self) -> Result<(), &'static str> {
        if self.stopping.is_cancelled() {
            return Err("stopping");
        }
        if self.persistence.loaded_percent().is_some() {
            return Err("loading keys");
        }
        let view = self.view().ok_or("not in a cluster yet")?;
        let now = clock::monotonic();
        if !view.map.is_up(view.me) || !self.replicator.has_quorum_lease(now) {
            return Err("out of touch with the cluster");
        }
        // Slots pause briefly whenever they move. That counts only at first, or if the node has lost the leader too.
        let has_caught_up = self.has_caught_up.load(Ordering::Relaxed);
        if (!has_caught_up || self.control.leader().is_none()) && !self.serves_its_slots(&view, now) {
            return Err("not serving all the slots that it leads");
        }
        if !has_caught_up {
            let is_sweeping = || self.replicator.keyspace.shards().any(|shard| shard.is_sweeping());
            if !view.placement().has_caught_up(&view.map, view.me) || is_sweeping() {
                return Err("catching up");
            }
            self.has_caught_up.store(true, Ordering::Relaxed);
        }
        Ok(())
    }

    fn serves_its_slots(&self, view: &View, now: clock::Millis) -> bool {
        let led = view.map.slots.iter().filter(|(_, assignment)| assignment.primary == view.me);
        let admission = |slot: u16| self.replicator.keyspace.lock_slot(slot).sink.admit(slot, false, now);
        led.flat_map(|(slots, _)| slots).all(|slot| matches!(admission(slot), Admission::Run { .. }))
    }
}
