//! Tests that expiry, deletes and clears give memory back, in bounded steps.

use super::*;

#[test]
fn a_few_expired_keys_among_many_are_found_without_reading_the_rest() {
    let mut shard = primary("s3-fifo", Discard);
    for id in 0..200_000 {
        put(&mut shard, id, 100, Some(if id % 10_000 == 0 { 50 } else { 1_000_000 }));
    }
    assert_eq!(settle(&mut shard, 49), 0);
    assert_eq!(settle(&mut shard, 50), 20, "one step for each page that holds an expired key");
    assert_eq!((shard.stats().expired, shard.count(0, 0).keys), (20, 199_980));
}

#[test]
fn a_follower_keeps_expired_keys_until_it_leads() {
    let mut shard = follower(Discard);
    put(&mut shard, "a", 10, Some(5));
    settle(&mut shard, 10);
    assert!(shard.get(&key("a"), 10, Access::Read).is_none());
    assert_eq!(shard.count(0, 0).keys, 1);
    shard.set_leading(0, true);
    settle(&mut shard, 1010);
    assert_eq!(shard.count(0, 0).keys, 0);
}

#[test]
fn scattered_deletes_give_their_memory_back() {
    let mut shard = primary("lru", Discard);
    (0..100_000).for_each(|id| put(&mut shard, id, 200, None));
    let full = shard.used_bytes();
    (0..100_000).filter(|id| id % 10 != 0).for_each(|id| assert!(shard.remove(&key(&id.to_string()), 0)));
    assert!(shard.used_bytes() + shard.slack_bytes() < full / 8);
    assert!((0..100_000).step_by(10).all(|id| read(&mut shard, id)));
    shard.validate(0);
}

#[test]
fn clearing_a_large_slot_hides_it_at_once_and_frees_it_in_steps() {
    let mut shard = primary("s3-fifo", Discard);
    (0..50_000).for_each(|id| put(&mut shard, id, 100, None));
    shard.clear(0, 0);
    assert!(!read(&mut shard, 7));
    put(&mut shard, 7, 100, None);
    assert!(settle(&mut shard, 0) > 10);
    assert!(read(&mut shard, 7));
    assert!(shard.used_bytes() < 4 << 10 && shard.slack_bytes() < 400 << 10);
}
