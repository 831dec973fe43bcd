//! Tests pins, and sliding and adaptive TTLs, on a primary and its follower.

use ringcache_store::{Element, ElementId, Kind, Renewal, Retention, WriteOptions};

use super::*;

const PIN: Retention = Retention { is_pinned: true, renewal: None };

fn renewing(renewal: Renewal) -> Retention {
    Retention { is_pinned: false, renewal: Some(renewal) }
}

fn asking(retention: Retention) -> WriteOptions {
    WriteOptions { retention, ..WriteOptions::default() }
}

fn mirrored(prefixes: &str) -> Shard<Mirror> {
    let mut shard = primary("auto", Mirror::new());
    let prefixes = prefixes.parse().unwrap();
    shard.set_prefixes(&prefixes);
    shard.sink.follower.set_prefixes(&prefixes);
    shard
}

/// Reads a key as one command, and returns its TTL afterwards.
fn ttl_after_read(shard: &mut Shard<Mirror>, name: &str, now_ms: u64) -> Option<u64> {
    shard.begin_command(now_ms);
    shard.get(&key(name), now_ms, Access::Read).map(|entry| entry.deadline_ms.unwrap() - now_ms)
}

#[test]
fn an_adaptive_ttl_follows_the_formula_whether_the_key_or_its_prefix_asks() {
    let mut shard = mirrored("p: adaptive=60s..120s half-life=10s saturation=5");
    let renewal = Renewal { half_life_ms: 10_000, saturation: 5, ..Renewal::new(60_000, 120_000) };
    shard.put(&key("p:a"), b"v", None).unwrap();
    shard.put_as(&key("own"), Kind::String, b"v", asking(renewing(renewal))).unwrap();
    let (mut now_ms, mut frequency) = (0, 1.0);
    for gap_ms in [0, 1000, 10_000, 1, 1, 1, 1, 1, 50_000, 60_000] {
        now_ms += gap_ms;
        frequency = frequency * (-std::f64::consts::LN_2 / 10_000.0 * gap_ms as f64).exp() + 1.0;
        let expected = 60_000.0 + 60_000.0 * f64::min(frequency / 5.0, 1.0);
        for name in ["p:a", "own"] {
            let ttl = ttl_after_read(&mut shard, name, now_ms).unwrap();
            assert!((ttl as f64 - expected).abs() <= 1.0, "{name} at {now_ms}: {ttl} against {expected}");
        }
    }
    assert_eq!(ttl_after_read(&mut shard, "own", now_ms + 120_000), None);
}

#[test]
fn a_flood_of_reads_is_a_trickle_of_changes_and_keeps_the_follower_close() {
    let mut shard = mirrored("* sliding=8s");
    shard.put(&key("a"), b"v", None).unwrap();
    for now_ms in 0..80_000 {
        assert_eq!(ttl_after_read(&mut shard, "a", now_ms), Some(8000));
        assert!(shard.sink.follower.peek(&key("a")).unwrap().deadline_ms > Some(now_ms + 7000));
    }
    assert_eq!(shard.sink.changes, 80);
}

#[test]
fn a_successor_goes_on_renewing_from_about_the_same_frequency() {
    let mut shard = mirrored("");
    shard.put_as(&key("a"), Kind::String, b"v", asking(renewing(Renewal::new(1000, 11_000)))).unwrap();
    (0..5).for_each(|_| _ = ttl_after_read(&mut shard, "a", 0));
    let successor = &mut shard.sink.follower;
    successor.set_leading(0, true);
    assert_eq!(successor.get(&key("a"), 0, Access::Read).unwrap().deadline_ms, Some(8000));
}

#[test]
fn another_deadline_ends_a_renewal_and_leaves_a_pin() {
    let mut shard = mirrored("");
    let both = Retention { is_pinned: true, ..renewing(Renewal::new(1000, 1000)) };
    type Write = fn(&mut Shard<Mirror>, &Key<'_>) -> Result<(), ringcache_store::OutOfMemory>;
    let writes: [(Write, Retention); 5] = [
        (|shard, key| shard.put_as(key, Kind::String, b"kept", WriteOptions::keeping_ttl(Some(1000))), both),
        (|shard, key| shard.put(key, b"the same deadline, but given", Some(1000)), PIN),
        (|shard, key| shard.patch(key, 9000, b"grown"), both),
        (|shard, key| shard.put(key, b"replaced", None), PIN),
        (|shard, key| shard.set_deadline(key, Some(5)), PIN),
    ];
    for (write, expected) in writes {
        shard.put_as(&key("a"), Kind::String, b"v", asking(both)).unwrap();
        write(&mut shard, &key("a")).unwrap();
        assert_eq!([shard.retention_of(&key("a")), shard.sink.follower.retention_of(&key("a"))], [expected; 2]);
    }
    shard.begin_command(10);
    shard.put(&key("a"), b"after it expired", None).unwrap();
    assert_eq!(shard.sink.follower.retention_of(&key("a")), Retention::default());
}

#[test]
fn elements_slide_one_by_one_in_small_and_large_collections() {
    for len in [3, 2000] {
        let mut shard = mirrored("p sliding=1s elements");
        for name in ["p", "own"] {
            let mut set = shard.edit(key(name), Kind::Set, 0).unwrap();
            (0..len).for_each(|id| _ = set.put(&Element::named(format!("m{id}").as_bytes())).unwrap());
        }
        shard.set_retention(&key("own"), renewing(Renewal { of_elements: true, ..Renewal::new(1000, 1000) })).unwrap();
        for name in ["p", "own"] {
            shard.begin_command(900);
            shard.use_elements(key(name), Kind::Set, [ElementId::named(b"m1")].into_iter());
        }
        settle(&mut shard, 1000);
        for name in ["p", "own"] {
            let left: Vec<Element<'_>> = shard.sink.follower.peek(&key(name)).unwrap().collection().iter().collect();
            assert_eq!(left, [Element { deadline_ms: Some(1900), ..Element::named(b"m1") }]);
        }
    }
}

#[test]
fn no_policy_evicts_a_pinned_key_even_before_a_sweep_has_found_it() {
    for policy in Eviction::all() {
        let mut shard = primary(&policy.to_string(), Discard);
        ["own", "config:a", "unpinned", "plain"].iter().for_each(|name| put(&mut shard, name, 100, None));
        ["own", "unpinned"].iter().for_each(|name| shard.set_retention(&key(name), PIN).unwrap());
        shard.set_retention(&key("unpinned"), Retention::default()).unwrap();
        shard.set_prefixes(&"config: pin".parse().unwrap());
        put(&mut shard, "own", 9000, None);
        while shard.evict() {}
        assert!(read(&mut shard, "own") && read(&mut shard, "config:a"), "{policy}");
        assert_eq!((shard.count(0, 0).keys, shard.pinned_bytes()), (2, shard.led_bytes()), "{policy}");
        shard.set_prefixes(&Default::default());
        assert!(shard.evict() && !read(&mut shard, "config:a"), "{policy}");
    }
}
