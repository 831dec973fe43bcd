//! Tests random operations against a plain map, with a follower that is fed by the change stream.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use rand::prelude::*;
use ringcache_store::{Retention, databases_in};

use super::*;

type Data = BTreeMap<(u16, u8, Vec<u8>), (Vec<u8>, Option<u64>)>;

fn dump<S: ChangeSink>(shard: &Shard<S>) -> Data {
    let mut data = Data::new();
    for (slot, db) in (0..SLOTS).flat_map(|slot| databases_in(slot).map(move |db| (slot, db))) {
        shard.scan(slot, db, 0, |entry| {
            assert!(data.insert((slot, db, entry.key.to_vec()), (entry.value.to_vec(), entry.deadline_ms)).is_none());
            ControlFlow::Continue(())
        });
    }
    data
}

fn run(seed: u64) {
    let mut rng = StdRng::seed_from_u64(seed);
    let mut shard = primary("s3-fifo", Mirror::new());
    let policies: Vec<Eviction> =
        Eviction::all().chain(["volatile-lru", "noeviction"].map(|name| name.parse().unwrap())).collect();
    let mut model = Data::new();
    let mut now = 1;
    let key_count = [20, 400, 20_000][seed as usize % 3];
    for step in 0..20_000 {
        let id: usize = rng.random_range(0..key_count);
        let name = format!("{id:0width$}", width = if id % 61 == 7 { 508 + id % 8 } else { 0 }).into_bytes();
        let (slot, db) = (id as u16 % SLOTS, [0, 0, 0, 1, 15][id % 5]);
        let (key, place) = (shard.hasher().key(slot, db, &name), (slot, db, name.clone()));
        let deadline = rng.random_bool(0.4).then(|| now + rng.random_range(1..3000));
        if model.get(&place).is_some_and(|(_, deadline)| deadline.is_some_and(|deadline| deadline <= now)) {
            model.remove(&place);
        }
        match rng.random_range(0..1000) {
            0..450 => {
                let sizes = [0..40, 100..130, 900..1100, 4060..4100, 5000..20_000];
                let len = rng.random_range(sizes[[0, 0, 1, 1, 1, 2, 3, 4][step % 8]].clone());
                let value: Vec<u8> = (0..len).map(|index: usize| (index + step) as u8).collect();
                shard.put(&key, &value, deadline).unwrap();
                model.insert(place, (value, deadline));
            }
            450..650 => {
                let found = shard.get(&key, now, Access::Read).map(|entry| (entry.value.to_vec(), entry.deadline_ms));
                assert_eq!(found.as_ref(), model.get(&place), "seed {seed}");
            }
            650..750 => {
                if shard.get(&key, now, Access::Update).is_some() {
                    shard.set_deadline(&key, deadline).unwrap();
                    model.get_mut(&place).unwrap().1 = deadline;
                }
            }
            750..850 => assert_eq!(shard.remove(&key, now), model.remove(&place).is_some(), "seed {seed}"),
            850..880 => drop(shard.evict()),
            880..895 => shard.set_retention(&key, Retention { is_pinned: rng.random(), renewal: None }).unwrap(),
            895..900 => shard.set_expected_room(rng.random_range(0..4 << 20), now),
            900..990 => drop(shard.upkeep(now)),
            990..993 => shard.set_eviction(*policies.choose(&mut rng).unwrap()),
            993..999 => shard.set_leading(slot, rng.random_bool(0.8)),
            _ if rng.random_bool(0.3) => {
                shard.clear(slot, db);
                model.retain(|place, _| (place.0, place.1) != (slot, db));
            }
            _ => now += 500,
        }
        for evicted in std::mem::take(&mut shard.sink.evicted) {
            assert!(shard.leads(evicted.0), "seed {seed}: evicted from a followed slot");
            model.remove(&evicted);
        }
        now += rng.random_range(0..2);
        if step % 500 == 0 {
            shard.validate(now);
        }
    }
    (0..SLOTS).for_each(|slot| shard.set_leading(slot, true));
    now += 1000;
    settle(&mut shard, now);
    shard.validate(now);
    shard.sink.follower.validate(now);
    model.retain(|_, (_, deadline)| deadline.is_none_or(|deadline| deadline > now));
    assert!(dump(&shard) == model, "seed {seed}: the shard differs from the model");
    assert!(dump(&shard.sink.follower) == model, "seed {seed}: the follower differs from the model");
    shard.set_eviction(policies[seed as usize]);
    settle(&mut shard, now);
    while shard.evict() {}
    assert_eq!(shard.entry_bytes(), shard.pinned_bytes(), "seed {seed}: a policy has lost track of an entry");
}

#[test]
fn a_shard_and_its_follower_behave_like_a_map() {
    (0..Eviction::all().count() as u64).for_each(run);
}
