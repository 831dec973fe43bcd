//! Tests the number of shards, their locking, the memory budget and expiry.

use ringcache_base::clock::Now;
use ringcache_cluster::Settings;
use ringcache_proto::SLOT_COUNT;

use super::*;
use crate::testing::TestNode;

const MIB: u64 = 1 << 20;

fn node(max_memory: u64, threads: usize, eviction: &str) -> TestNode {
    let mut settings = Settings::default();
    settings.set("eviction", eviction).unwrap();
    TestNode::alone(max_memory, threads, settings)
}

/// Writes values of 64 KiB, making room first as a command does. Returns how many fitted.
fn fill(node: &TestNode, count: u16) -> usize {
    let value = "x".repeat(64 << 10);
    let fits =
        |&slot: &u16| node.keyspace().make_room(value.len(), None).map(|()| node.put(slot, "key", &value)).is_ok();
    (0..count).take_while(fits).count()
}

#[test]
fn the_number_of_shards_follows_the_threads_as_far_as_memory_allows() {
    let shards = |max_memory, threads| Keyspace::new(max_memory, threads, SLOT_COUNT).shard_count();
    assert_eq!([shards(1024 * MIB, 1), shards(1024 * MIB, 2), shards(1024 * MIB, 3)], [1, 8, 8]);
    assert_eq!([shards(16 * MIB, 8), shards(200 * MIB, 8)], [1, 2]);
    assert!(shards(4 * MAX_SHARD_BYTES, 1) >= 8, "no shard may be asked for more than it can address");
}

#[test]
fn the_shards_of_several_slots_are_locked_once_each_in_rising_order() {
    let keyspace = Keyspace::new(1024 * MIB, 2, SLOT_COUNT);
    let slots = [15, 2, 7, 10];
    let shards = keyspace.lock_slots(&slots);
    assert_eq!(Vec::from_iter(shards.iter().map(ShardGuard::index)), [2, 7]);
    assert_eq!(slots.map(|slot| keyspace.position_among(&shards, slot)), [1, 0, 1, 0]);
}

#[test]
fn a_held_shard_is_released_before_another_is_taken() {
    let keyspace = Keyspace::new(1024 * MIB, 2, SLOT_COUNT);
    let mut held = HeldShard::new(&keyspace);
    assert_eq!([5, 13, 2].map(|slot| held.lock(slot).index()), [5, 5, 2]);
    assert_eq!(keyspace.lock(5).index(), 5);
}

#[test]
fn the_budget_counts_what_the_shards_hold() {
    let node = node(256 * MIB, 2, "lru");
    assert_eq!(fill(&node, 100), 100);
    let held: usize = node.keyspace().shards().map(|shard| shard.used_bytes()).sum();
    assert!(held >= 100 * (64 << 10));
    assert!(node.keyspace().budget.used().abs_diff(held) < PUBLISH_BYTES * node.keyspace().shard_count());
}

#[test]
fn writes_beyond_the_limit_evict_from_every_shard() {
    let node = node(128 * MIB, 2, "lru");
    assert_eq!(fill(&node, 4000), 4000);
    assert!(node.keyspace().budget.used() <= 128 << 20);
    assert!(node.keyspace().shard_count() > 1 && node.keyspace().shards().all(|shard| shard.stats().evicted > 0));
    assert!(node.get(0, "key").is_none() && node.get(3999, "key").is_some());
}

#[test]
fn without_eviction_a_full_node_refuses_and_loses_nothing() {
    let node = node(16 * MIB, 1, "noeviction");
    let stored = fill(&node, 1000);
    assert!((200..=256).contains(&stored), "{stored}");
    assert_eq!(node.keyspace().make_room(64 << 10, None), Err(Shortage::Full));
    assert!((0..stored as u16).all(|slot| node.get(slot, "key").is_some()));
}

#[test]
fn a_write_that_can_never_fit_evicts_nothing() {
    let node = node(16 * MIB, 1, "lru");
    fill(&node, 200);
    assert_eq!(node.keyspace().make_room(9 << 20, None), Err(Shortage::TooLarge));
    assert_eq!(node.keyspace().lock(0).stats().evicted, 0);
}

#[test]
fn upkeep_removes_keys_at_their_deadline_and_not_before() {
    let node = node(16 * MIB, 1, "lru");
    let key = node.key(7, "key");
    node.keyspace().lock(0).put(&key, b"value", Some(5000)).unwrap();
    assert!(!node.keyspace().upkeep(0, Now { monotonic_ms: 0, unix_ms: 4000 }, || false));
    assert!(node.get(7, "key").is_some());
    node.keyspace().upkeep(0, Now { monotonic_ms: 0, unix_ms: 7000 }, || false);
    assert!(node.get(7, "key").is_none());
}
