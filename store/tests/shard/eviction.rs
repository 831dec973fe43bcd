use super::*;

/// Looks a key up in a cache of `capacity` entries, and fills it on a miss.
fn request(shard: &mut Shard<Discard>, name: impl ToString + Copy, capacity: u64) -> bool {
    let hit = read(shard, name);
    if !hit {
        while shard.count(0, 0).keys >= capacity {
            assert!(shard.evict());
        }
        put(shard, name, 100, None);
    }
    hit
}

#[test]
fn lru_evicts_in_order_of_last_use_even_after_a_resize() {
    let mut shard = primary(Eviction::Lru, Discard);
    for name in ["a", "b", "c", "d"] {
        put(&mut shard, name, 10, None);
    }
    read(&mut shard, "a");
    put(&mut shard, "b", 9000, None);
    for name in ["c", "d", "a", "b"] {
        assert!(shard.get(&key(name), 0, Access::Inspect).is_some());
        assert!(shard.evict());
        assert!(shard.get(&key(name), 0, Access::Inspect).is_none());
    }
    assert!(!shard.evict());
}

#[test]
fn a_scan_of_cold_keys_flushes_lru_but_not_s3_fifo() {
    let survivors = |eviction| {
        let mut shard = primary(eviction, Discard);
        for id in (0..3).flat_map(|_| 0..1000).chain(10_000..30_000) {
            request(&mut shard, id, 2000);
        }
        (0..1000).filter(|&id| read(&mut shard, id)).count()
    };
    assert_eq!((survivors(Eviction::Lru), survivors(Eviction::S3Fifo)), (0, 1000));
}

#[test]
fn s3_fifo_keeps_a_key_that_returns_while_its_ghost_lasts() {
    let mut shard = primary(Eviction::S3Fifo, Discard);
    for id in 0..1200 {
        request(&mut shard, id, 1000);
    }
    assert!(!request(&mut shard, 150, 1000));
    for id in 2000..9000 {
        request(&mut shard, id, 1000);
    }
    assert!(read(&mut shard, 150));
}

#[test]
fn noeviction_frees_nothing_until_the_policy_changes() {
    let mut shard = primary(Eviction::NoEviction, Discard);
    (0..100).for_each(|id| put(&mut shard, id, 10, None));
    assert!(!shard.evict());
    shard.set_eviction(Eviction::Lru);
    assert_eq!(shard.count(0, 0).keys, 100);
    assert_eq!(std::iter::from_fn(|| shard.evict().then_some(())).count(), 100);
}

#[test]
fn only_led_slots_are_evicted() {
    let mut shard = follower(Discard);
    put(&mut shard, "a", 10, None);
    assert!(!shard.evict());
    shard.set_leading(0, true);
    assert!(shard.evict());
}
