//! Decides whether this node should be sent requests. The HTTP probes and gRPC health report the answer.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use ringcache_base::{Latest, clock};
use ringcache_cluster::Views;
use ringcache_control::Control;
use ringcache_engine::replication::Replicator;
use ringcache_persistence::Persistence;
use tokio_util::sync::CancellationToken;

const INTERVAL: Duration = Duration::from_millis(200);

pub(crate) struct Readiness {
    replicator: Arc<Replicator>,
    persistence: Arc<Persistence>,
    control: Arc<Control>,
    views: Arc<Views>,
    stopping: CancellationToken,
    has_caught_up: AtomicBool,
    /// This is the last answer of [`check`](Self::check).
    pub(crate) is_ready: Latest<bool>,
}

impl Readiness {
    pub(crate) fn new(
        replicator: Arc<Replicator>,
        persistence: Arc<Persistence>,
        control: Arc<Control>,
        views: Arc<Views>,
        stopping: CancellationToken,
    ) -> Self {
        Self {
            replicator,
            persistence,
            control,
            views,
            stopping,
            has_caught_up: false.into(),
            is_ready: Latest::default(),
        }
    }

    /// Checks whether the node is ready, and logs any change. The error says why it is not.
    pub(crate) fn check(&self) -> Result<(), &'static str> {
        let readiness = self.evaluate();
        if self.is_ready.set_if_different(readiness.is_ok()) {
            match readiness {
                Ok(()) => tracing::info!("ready"),
                Err(reason) => tracing::info!("not ready: {reason}"),
            }
        }
        readiness
    }

    /// Returns how much of its files the node has loaded, or `None` once loading is complete.
    pub(crate) fn loaded_percent(&self) -> Option<u64> {
        self.persistence.loaded_percent()
    }

    /// Keeps [`is_ready`](Self::is_ready) up to date even if nobody asks.
    pub(crate) async fn watch(&self) {
        loop {
            let _ = self.check();
            tokio::time::sleep(INTERVAL).await;
        }
    }

    fn evaluate(&self) -> Result<(), &'static str> {
        if self.stopping.is_cancelled() {
            return Err("stopping");
        }
        if self.loaded_percent().is_some() {
            return Err("loading keys");
        }
        let view = self.views.get().ok_or("not in a cluster yet")?;
        let now = clock::monotonic();
        if !view.map.is_up(view.me) || !self.replicator.has_quorum_lease(now) {
            return Err("out of touch with the cluster");
        }
        // A slot pauses briefly whenever it moves. A paused slot therefore makes the node unready only before the node
        // has first caught up, or while it also has no Raft leader.
        let has_caught_up = self.has_caught_up.load(Relaxed);
        if (!has_caught_up || self.control.leader().is_none()) && !self.replicator.serves_its_slots(&view, now) {
            return Err("not serving all the slots that it leads");
        }
        if !has_caught_up {
            let is_sweeping = || self.replicator.keyspace.shards().any(|shard| shard.is_sweeping());
            if !view.placement().has_caught_up(&view.map, view.me) || is_sweeping() {
                return Err("catching up");
            }
            self.has_caught_up.store(true, Relaxed);
        }
        Ok(())
    }
}
