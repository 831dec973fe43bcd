//! Acts on each map that Raft applies, and gives the replicator its ticks.

use std::sync::Arc;
use std::time::Duration;

use ringcache_base::{Latest, clock};
use ringcache_cluster::{ClusterMap, NodeId, Report, Settings, View, Views};
use ringcache_engine::replication::{Link, Replicator};
use ringcache_pubsub::Hub;
use ringcache_routing::Forwarder;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

/// Ticks are at least this far apart, so that a burst of events shares one pass over the slots.
const MIN_TICK_GAP: Duration = Duration::from_millis(1);

pub(crate) struct MapFollower {
    pub(crate) maps: Latest<Arc<ClusterMap>>,
    /// The next heartbeat carries the report that is put here.
    pub(crate) reports: Latest<Option<Report>>,
    /// This process finds itself in a map by this number.
    pub(crate) nonce: u64,
    pub(crate) replicator: Arc<Replicator>,
    pub(crate) views: Arc<Views>,
    pub(crate) hub: Arc<Hub>,
    pub(crate) forwarder: Arc<Forwarder>,
    /// This is cancelled once an operator has removed the node and the node holds no slots.
    pub(crate) stopping: CancellationToken,
    /// This starts sending on a new link to a node.
    pub(crate) connect: Box<dyn Fn(NodeId, Arc<Link>) + Send + Sync>,
}

impl MapFollower {
    /// Runs on the data runtime, and never ends. The ticks stop if the data threads hang, which is how a node finds
    /// out that it is stuck.
    pub(crate) async fn run(self) -> String {
        let mut maps = self.maps.subscribe();
        maps.mark_unseen();
        loop {
            let interval = Duration::from_millis(self.views.settings(Settings::heartbeat_ms)) / 4;
            tokio::select! {
                // A new map goes first, so that the tick does not judge by one that is out of date.
                biased;
                map = maps.next() => self.apply(&map),
                () = self.replicator.wake.notified() => {}
                () = sleep(interval) => {}
            }
            // A command that holds a shard holds up the tick, so the time since the last tick shows how long it has stalled.
            self.replicator.keyspace.shards().for_each(drop);
            if self.replicator.tick(clock::monotonic()) {
                self.reports.set(self.replicator.report());
            }
            sleep(MIN_TICK_GAP).await;
        }
    }

    fn apply(&self, map: &Arc<ClusterMap>) {
        let me = map.incarnation_of(self.nonce);
        // Until the map lists this process, the map may be an old one that Raft is replaying.
        if me.is_none() && self.replicator.me().is_none() {
            return;
        }
        if let Some(before) = self.views.get() {
            for event in map.events.iter().filter(|event| event.version > before.map.version) {
                tracing::info!("{}", event.message);
            }
        }
        self.replicator.keyspace.configure_observers(map, &self.hub);
        for link in self.replicator.on_map(map.clone(), me, clock::monotonic()) {
            (self.connect)(map.member(link.peer).profile.id, link);
        }
        self.views.set(me.map(|me| View::new(map.clone(), me)));
        if me.is_some_and(|me| map.member(me).removing && map.holdings(me) == (0, 0)) {
            self.stopping.cancel();
        }
        self.forwarder.prune(map);
        self.replicator.changed.notify_waiters();
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::Ordering::Relaxed;
    use std::sync::mpsc;
    use std::thread;
    use std::time::Instant;

    use ringcache_access::{Access, SecurityOptions};
    use ringcache_engine::testing::TestNode;

    use super::*;

    #[test]
    fn raft_can_publish_a_map_while_the_last_one_waits_for_a_shard() {
        let node = TestNode::alone(256 << 20, 2, Settings::default());
        let maps = Latest::default();
        let views = Arc::<Views>::default();
        let hub = Arc::new(Hub::new(1 << 20));
        let dialer = Access::new(SecurityOptions::default()).unwrap().dialer.clone();
        let follower = MapFollower {
            maps: maps.clone(),
            reports: Latest::default(),
            nonce: node.view().map.member(node.view().me).profile.nonce,
            replicator: node.replicator.clone(),
            views: views.clone(),
            hub: hub.clone(),
            forwarder: Arc::new(Forwarder::new(dialer, node.keyspace().clone(), views.clone())),
            stopping: CancellationToken::new(),
            connect: Box::new(|_, _| {}),
        };
        let mut second = node.view().map.draft();
        second.settings.limits.pattern_cost += 1;
        let third = second.draft();
        let cost = second.settings.limits.pattern_cost;
        maps.set(Arc::new(second));

        let busy_shard = node.keyspace().lock(1);
        let data_thread = thread::spawn(move || {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
            runtime.block_on(async {
                tokio::select! {
                    reason = follower.run() => panic!("{reason}"),
                    _ = views.wait_for(|view| view.map.version == 3) => {}
                }
            });
        });
        // The first shard passes this setting to the hub. So the map is now half applied, and waits for the busy shard.
        let started = Instant::now();
        while hub.pattern_cost.load(Relaxed) != cost {
            assert!(started.elapsed() < Duration::from_secs(20), "the map was not applied");
            thread::yield_now();
        }
        let (published, has_published) = mpsc::channel();
        thread::spawn(move || {
            maps.set(Arc::new(third));
            published.send(())
        });
        assert_eq!(has_published.recv_timeout(Duration::from_secs(20)), Ok(()), "Raft is blocked");
        drop(busy_shard);
        data_thread.join().unwrap();
    }
}
