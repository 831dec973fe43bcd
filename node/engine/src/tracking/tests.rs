//! Tests which invalidations a tracking client gets, and when.

use ringcache_cluster::Settings;

use super::upkeep::invalidate_doubtful;
use super::*;
use crate::observe::Inbox;
use crate::testing::{Pair, START, TestNode};

struct Reader {
    inbox: Arc<Inbox>,
    tracker: Arc<Tracker>,
}

impl Reader {
    fn of(node: &TestNode, keys: &[&str]) -> Self {
        let inbox = Arc::new(Inbox::default());
        let tracker = Tracker::new(inbox.clone());
        track(node.keyspace(), Some(&node.view()), &tracker, 0, keys.iter().map(|key| key.as_bytes()));
        Self { inbox, tracker }
    }

    /// Returns the keys that the reader has been told to drop since the last call, with `*` for all keys.
    fn told(&self) -> Vec<String> {
        let mail = self.inbox.take().unwrap_or_default();
        let keys = mail.keys.iter().map(|invalidation| String::from_utf8_lossy(&invalidation.key).into_owned());
        keys.chain(mail.everything.then(|| "*".into())).collect()
    }
}

const NOTHING: [&str; 0] = [];

fn alone() -> TestNode {
    TestNode::alone(64 << 20, 1, Settings::default())
}

fn write(node: &TestNode, key: &str) {
    node.put(ringcache_proto::slot_of(key.as_bytes()), key, "value");
}

fn review(node: &TestNode, has_leader: bool, now: u64) {
    for mut shard in node.keyspace().shards() {
        invalidate_doubtful(&node.replicator, &node.view(), has_leader, &mut shard, now);
    }
}

#[test]
fn a_reader_is_told_of_the_next_change_to_its_key_and_of_no_other() {
    let node = alone();
    let (reader, bystander) = (Reader::of(&node, &["a"]), Reader::of(&node, &["b"]));
    write(&node, "a");
    assert_eq!(reader.told(), ["a"]);
    write(&node, "a");
    assert_eq!(reader.told(), NOTHING);
    assert_eq!(bystander.told(), NOTHING);
}

#[test]
fn a_writer_is_not_told_of_its_own_change_and_stays_a_reader() {
    let node = alone();
    let reader = Reader::of(&node, &["a"]);
    node.keyspace().lock(0).sink.observers.origin = reader.tracker.id;
    write(&node, "a");
    assert_eq!(reader.told(), NOTHING);
    node.keyspace().lock(0).sink.observers.origin = Origin::default();
    write(&node, "a");
    assert_eq!(reader.told(), ["a"]);
}

#[test]
fn a_read_before_the_node_has_a_map_may_not_be_kept() {
    let node = alone();
    let reader = Reader::of(&node, &[]);
    track(node.keyspace(), None, &reader.tracker, 0, [&b"a"[..]]);
    assert_eq!(reader.told(), ["*"]);
}

#[test]
fn readers_lose_their_keys_when_the_primary_loses_its_lease() {
    let pair = Pair::new();
    let reader = Reader::of(&pair.primary, &["a"]);
    review(&pair.primary, true, START + 100);
    assert_eq!(reader.told(), NOTHING);
    review(&pair.primary, true, START + Settings::default().lease_ms());
    assert_eq!(reader.told(), ["a"]);
}

#[test]
fn forwarded_reads_are_invalidated_by_the_primary_by_a_lost_leader_and_by_a_lost_connection() {
    let node = Pair::new().follower;
    let reader = Reader::of(&node, &["a", "b"]);
    relay(node.keyspace(), &node.view(), &Invalidation { key: "a".into(), database: 0, origin: 0 });
    review(&node, true, START);
    assert_eq!(reader.told(), ["a"]);
    review(&node, false, START);
    assert_eq!(reader.told(), ["b"]);

    let reader = Reader::of(&node, &["c"]);
    forget_forwarded_reads(node.keyspace());
    assert_eq!(reader.told(), ["*"]);
}

#[test]
fn a_lost_connection_to_another_node_leaves_local_reads_alone() {
    let node = alone();
    let reader = Reader::of(&node, &["a"]);
    forget_forwarded_reads(node.keyspace());
    assert_eq!(reader.told(), NOTHING);
}
