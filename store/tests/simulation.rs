//! Tests the policies and `auto` on generated traffic. The interop tests run them on public traces.

use rand::prelude::*;
use ringcache_store::{Eviction, Simulation};

fn hit_ratio(cache: &mut Simulation, requests: impl Iterator<Item = (u64, usize)>) -> f64 {
    let hits: Vec<bool> = requests.map(|(key, bytes)| cache.request(key, bytes)).collect();
    hits.iter().filter(|&&hit| hit).count() as f64 / hits.len() as f64
}

fn cache(policy: &str, entries: usize) -> Simulation {
    Simulation::new(policy.parse().unwrap(), entries * 1000)
}

/// Returns requests in which key k has a chance of about 1/k.
fn skewed(count: usize) -> impl Iterator<Item = (u64, usize)> {
    let mut rng = StdRng::seed_from_u64(1);
    (0..count).map(move |_| (50_000f64.powf(rng.random()) as u64, 1000))
}

fn cycle(len: u64, passes: u64) -> impl Iterator<Item = (u64, usize)> {
    (0..len * passes).map(move |step| (1 << 40 | (step % len), 1000))
}

#[test]
fn every_policy_hits_all_that_fits_at_any_capacity() {
    for (policy, entries) in Eviction::all().flat_map(|policy| [1, 2, 7, 300].map(|entries| (policy, entries))) {
        let mut cache = Simulation::new(policy, entries * 1000);
        assert_eq!(hit_ratio(&mut cache, cycle(entries as u64, 4)), 0.75, "{policy} at {entries}");
        assert!(hit_ratio(&mut cache, cycle(10 * entries as u64, 20)) < 0.11, "{policy} holds more than {entries}");
    }
}

#[test]
fn policies_that_count_uses_beat_lru_on_skewed_traffic() {
    let lru = hit_ratio(&mut cache("lru", 500), skewed(60_000));
    for policy in "lfu decay clock-pro slru midpoint 2q mq arc car lirs w-tinylfu s3-fifo learned score auto".split(' ')
    {
        let ratio = hit_ratio(&mut cache(policy, 500), skewed(60_000));
        assert!(ratio > lru + 0.015, "{policy}: {ratio} against {lru}");
    }
}

#[test]
fn policies_that_see_gaps_keep_most_of_a_loop_that_is_too_long() {
    assert_eq!(hit_ratio(&mut cache("lru", 800), cycle(1000, 30)), 0.0);
    for policy in ["mru", "lirs", "clock-pro", "learned", "auto"] {
        assert!(hit_ratio(&mut cache(policy, 800), cycle(1000, 30)) > 0.7, "{policy}");
    }
}

#[test]
fn policies_that_weigh_size_prefer_many_small_entries() {
    let mixed = || {
        let mut rng = StdRng::seed_from_u64(1);
        (0..60_000).map(move |_| rng.random_range(0..2000)).map(|key| (key, if key % 2 == 0 { 200 } else { 20_000 }))
    };
    assert!(hit_ratio(&mut cache("lru", 400), mixed()) < 0.05);
    for policy in ["learned", "score:0/0/1", "score:0.2/0.7/0.1/unscaled"] {
        assert!(hit_ratio(&mut cache(policy, 400), mixed()) > 0.45, "{policy}");
    }
}

#[test]
fn auto_holds_still_on_steady_traffic_and_moves_when_another_policy_is_clearly_better() {
    let mut auto = cache("auto", 300);
    for (key, bytes) in skewed(100_000) {
        auto.request(key, bytes);
        assert_eq!(auto.eviction().to_string(), "learned");
    }
    // Each key is read once more, just before LRU would evict it. LRU has nothing to learn, and so starts better.
    let mut auto = cache("auto", 300);
    let pairs = (2000..5000).flat_map(|step| [step, step - 125]);
    let mut policies = pairs.map(|key| (auto.request(key, 1000), auto.eviction().to_string()));
    assert!(policies.any(|(_, policy)| policy == "lru"));
}

#[test]
fn auto_keeps_a_hot_set_of_any_size_through_a_scan_and_still_follows_a_new_one() {
    for hot in [400, 2000, 3200] {
        let mut auto = cache("auto", 4000);
        hit_ratio(&mut auto, cycle(hot, 3).chain((0..40_000).map(|key| (key, 1000))));
        assert!(hit_ratio(&mut auto, cycle(hot, 1)) > 0.95, "{hot}");
        let moved = |passes| cycle(hot, passes).map(|(key, bytes)| (key << 1, bytes));
        hit_ratio(&mut auto, moved(8));
        assert!(hit_ratio(&mut auto, moved(1)) > 0.9, "{hot}");
    }
}
