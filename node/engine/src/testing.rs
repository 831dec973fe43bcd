//! Builds nodes for unit tests. They have real shards and replication, and the test supplies the maps and the time.

use std::sync::Arc;

use ringcache_base::clock::Millis;
use ringcache_cluster::{Addresses, ClusterMap, Edit, Follower, Position, Profile, Settings, Standing, View};
use ringcache_proto::SLOT_COUNT;
use ringcache_pubsub::Hub;
use ringcache_store::Key;

use crate::keyspace::Keyspace;
use crate::replication::{Link, Replicator};

/// The monotonic clock reads this when a test begins.
pub const START: Millis = 1_000_000;

pub struct TestNode {
    nonce: u64,
    pub replicator: Arc<Replicator>,
}

/// Holds two nodes, of which the first leads every slot and the second follows it in sync.
pub struct Pair {
    pub primary: TestNode,
    pub follower: TestNode,
}

fn profile(nonce: u64) -> Profile {
    let name = format!("n{nonce}");
    let addresses = Addresses { host: name.clone(), ..Addresses::default() };
    Profile { id: nonce, nonce, name, weight: 1.0, addresses, ..Profile::default() }
}

impl TestNode {
    /// Returns a node that has founded a cluster, and serves every slot.
    pub fn alone(max_memory: u64, threads: usize, settings: Settings) -> Self {
        let node = Self::unjoined(1, max_memory, threads);
        node.apply(&ClusterMap::founded(profile(1), settings, 0, SLOT_COUNT));
        node
    }

    fn unjoined(nonce: u64, max_memory: u64, threads: usize) -> Self {
        Self { nonce, replicator: Arc::new(Replicator::new(Arc::new(Keyspace::new(max_memory, threads, SLOT_COUNT)))) }
    }

    pub fn keyspace(&self) -> &Arc<Keyspace> {
        &self.replicator.keyspace
    }

    pub fn view(&self) -> View {
        View::new(self.replicator.map(), self.replicator.me().expect("the node has joined"))
    }

    /// Acts on a map at [`START`], with a leader's word that the node is up.
    pub fn apply(&self, map: &ClusterMap) {
        self.keyspace().configure_observers(map, &Arc::new(Hub::new(self.keyspace().budget.max_memory())));
        for link in self.replicator.on_map(Arc::new(map.clone()), map.incarnation_of(self.nonce), START) {
            self.replicator.on_connect(&link, Vec::new());
        }
        self.replicator.tick(START);
        self.hear_from_leader(START);
    }

    pub fn hear_from_leader(&self, now: Millis) {
        self.replicator.on_standing(Standing::Up { version: self.replicator.newest_version() }, now);
    }

    /// Returns the link to the one other node.
    pub fn link(&self) -> Arc<Link> {
        let peer = self.view().peers().next().map(|(peer, _)| peer).expect("there is another node");
        self.replicator.link_to(peer).expect("every peer has a link")
    }

    pub fn key<'k>(&self, slot: u16, name: &'k str) -> Key<'k> {
        self.keyspace().lock_slot(slot).hasher().key(slot, 0, name.as_bytes())
    }

    pub fn put(&self, slot: u16, name: &str, value: &str) {
        let key = self.key(slot, name);
        let mut shard = self.keyspace().lock_slot(slot);
        shard.begin_command("set", 0);
        shard.put(&key, value.as_bytes(), None).expect("the shard has room");
    }

    pub fn get(&self, slot: u16, name: &str) -> Option<String> {
        let key = self.key(slot, name);
        self.keyspace().lock_slot(slot).peek(&key).map(|entry| String::from_utf8_lossy(entry.value).into_owned())
    }

    pub fn position(&self, slot: u16) -> Position {
        self.keyspace().lock_slot(slot).sink.copies.get(slot).position
    }

    /// Delivers what this node has for the other, and returns whether there was anything.
    fn send_to(&self, other: &Self, now: Millis) -> bool {
        self.replicator.tick(now);
        let mut has_sent = false;
        while let Some(frame) = self.replicator.next_frame(&self.link(), now) {
            let ack = other.replicator.on_frame(&other.link(), frame.header, &frame.payload.concat(), now);
            self.replicator.on_ack(&self.link(), ack.expect("the frame is sound"), now).expect("the ack is sound");
            has_sent = true;
        }
        has_sent
    }
}

impl Pair {
    #[expect(clippy::new_without_default, reason = "it does far more than a default should")]
    pub fn new() -> Self {
        let settings = Settings::default();
        let pair =
            Self { primary: TestNode::alone(64 << 20, 1, settings), follower: TestNode::unjoined(2, 64 << 20, 1) };
        pair.change_map(|map| Edit::join(profile(2)).apply(map).expect("the name is free"));
        let follower =
            Follower { member: pair.follower.view().me, token: pair.follower.view().map.version + 1, in_sync: false };
        for follower in [follower, Follower { in_sync: true, ..follower }] {
            pair.change_map(|map| {
                let mut assignment = map.slots.get(0).clone();
                assignment.followers = [follower].into_iter().collect();
                map.slots = [(0..SLOT_COUNT, assignment)].into_iter().collect();
            });
        }
        pair
    }

    /// Gives both nodes the next version of the map, and lets them act on it.
    pub fn change_map(&self, change: impl FnOnce(&mut ClusterMap)) {
        let mut map = self.primary.view().map.draft();
        change(&mut map);
        self.primary.apply(&map);
        self.follower.apply(&map);
        self.exchange(START);
    }

    /// Returns the next map, in which the follower has taken every slot over from the primary.
    pub fn map_after_failover(&self) -> ClusterMap {
        let mut map = self.follower.view().map.draft();
        let mut assignment = map.slots.get(0).clone();
        assignment.primary = assignment.followers.remove(0).member;
        assignment.epoch = map.version;
        assignment.intact_since = map.version;
        assignment.empty = false;
        map.slots = [(0..SLOT_COUNT, assignment)].into_iter().collect();
        map
    }

    /// Delivers frames both ways until neither node has any, which also renews the leases.
    pub fn exchange(&self, now: Millis) {
        while self.primary.send_to(&self.follower, now) | self.follower.send_to(&self.primary, now) {}
    }
}
