//! Tests which keys and elements a shard evicts under each policy.

use ringcache_store::{Element, ElementId, Kind};

use super::*;

/// Looks a key up in a cache of `capacity` entries, and fills it on a miss.
fn request(shard: &mut Shard<Discard>, name: impl ToString + Copy, capacity: u64) -> bool {
    let hit = read(shard, name);
    if !hit {
        shard.set_expected_room(capacity as usize * 120, 0);
        while shard.count(0, 0).keys >= capacity {
            assert!(shard.evict());
        }
        put(shard, name, 100, None);
    }
    hit
}

#[test]
fn lru_evicts_in_order_of_last_use_even_after_a_resize() {
    let mut shard = primary("lru", Discard);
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
fn a_scan_of_cold_keys_flushes_lru_but_not_s3_fifo_or_the_default() {
    let survivors = |eviction| {
        let mut shard = primary(eviction, Discard);
        for id in (0..3).flat_map(|_| 0..1000).chain(10_000..30_000) {
            request(&mut shard, id, 2000);
        }
        (0..1000).filter(|&id| read(&mut shard, id)).count()
    };
    let survivors = ["lru", "s3-fifo", "auto"].map(survivors);
    assert!(matches!(survivors, [0, 980..=1000, 980..=1000]), "{survivors:?}");
}

#[test]
fn s3_fifo_keeps_a_key_that_returns_while_its_ghost_lasts() {
    let mut shard = primary("s3-fifo", Discard);
    for id in 0..1600 {
        request(&mut shard, id, 1000);
    }
    assert!(!request(&mut shard, 1200, 1000));
    for id in 2000..9000 {
        request(&mut shard, id, 1000);
    }
    assert!(read(&mut shard, 1200));
}

#[test]
fn noeviction_frees_nothing_until_the_policy_changes() {
    let mut shard = primary("noeviction", Discard);
    (0..100).for_each(|id| put(&mut shard, id, 10, None));
    assert!(!shard.evict());
    shard.set_eviction("lru".parse().unwrap());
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

#[test]
fn a_volatile_policy_takes_only_keys_with_deadlines_and_the_nearest_first() {
    let mut shard = primary("volatile-ttl", Discard);
    [("never", None), ("late", Some(900)), ("soon", Some(100)), ("persisted", Some(1))]
        .into_iter()
        .for_each(|(name, deadline_ms)| put(&mut shard, name, 10, deadline_ms));
    shard.set_deadline(&key("persisted"), None).unwrap();
    assert!(shard.evict() && !read(&mut shard, "soon") && read(&mut shard, "late"));
    assert!(shard.evict() && !shard.evict());
    shard.set_deadline(&key("never"), Some(5)).unwrap();
    assert!(shard.evict() && read(&mut shard, "persisted"));
}

#[test]
fn a_new_policy_inherits_which_keys_are_hot() {
    for policy in "lru lfu decay clock slru 2q mq arc car lirs clock-pro w-tinylfu learned score".split(' ') {
        let mut shard = primary("s3-fifo", Discard);
        (0..2000).for_each(|id| _ = request(&mut shard, id, 2000));
        (0..3).flat_map(|_| 0..500).for_each(|id| assert!(read(&mut shard, id * 4)));
        shard.set_eviction(policy.parse().unwrap());
        settle(&mut shard, 0);
        (0..200).for_each(|_| assert!(shard.evict()));
        assert!((0..500).filter(|id| read(&mut shard, id * 4)).count() >= 470, "{policy}");
    }
}

#[test]
fn the_default_evicts_a_huge_cold_value_before_many_small_ones() {
    let mut shard = primary("auto", Discard);
    (0..20_000).for_each(|id| put(&mut shard, id % 10_000, 100, None));
    put(&mut shard, "huge", 1 << 20, None);
    (10_000..10_200).for_each(|id| put(&mut shard, id, 100, None));
    assert!(shard.evict() && !read(&mut shard, "huge"));
}

#[test]
fn score_evicts_the_cold_elements_of_a_collection_that_opts_in() {
    let mut shard = primary("score", Discard);
    shard.set_prefixes(&"feed evict-elements".parse().unwrap());
    shard.set_expected_room(1 << 20, 0);
    let names: Vec<String> = (0..3000).map(|id| format!("field:{id}")).collect();
    let mut hash = shard.edit(key("feed"), Kind::Hash, 0).unwrap();
    names
        .iter()
        .for_each(|name| _ = hash.put(&Element { value: &[0; 100], ..Element::named(name.as_bytes()) }).unwrap());
    drop(hash);
    let hot = || names.iter().step_by(10).map(|name| ElementId::named(name.as_bytes()));
    (0..4).for_each(|_| shard.use_elements(key("feed"), Kind::Hash, hot()));
    (0..2000).for_each(|_| assert!(shard.evict()));
    let hash = shard.peek(&key("feed")).unwrap().collection();
    assert_eq!((hash.len(), shard.stats().evicted_elements), (1000, 2000));
    assert!(hot().all(|id| hash.get(id).is_some()));
}
