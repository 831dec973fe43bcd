//! Simulates whole clusters from a seed, running the real planner, detector, replication, routing and store.
//!
//! The network, the clocks, the disks and Raft are models. `SIMULATION_SEEDS=N` runs more seeds, and `SIMULATION_SEED=N` replays one
//! and prints its faults and events.

#![cfg(test)]

mod checker;
mod consensus;
mod disk;
mod faults;
mod network;
mod process;
mod world;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicUsize, Ordering};

use rand::prelude::*;
use ringcache_base::sabotage::{self, Sabotage};
use ringcache_cluster::Settings;

use self::world::{Faults, Shape, World};

const FAULTS_MS: u64 = 20_000;
/// These seeds reach a rare state, and so always run. In each of them a voter stops while the other nodes are draining.
const RARE_SEEDS: [u64; 3] = [1471, 4474, 4884];

fn env_number(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|text| text.parse().expect(name))
}

fn has_disks(seed: u64) -> bool {
    seed % 4 == 1
}

/// Forms a cluster, subjects it to faults under load, heals it, and checks the promises throughout.
fn run(seed: u64, is_verbose: bool) -> checker::Tally {
    let mut rng = StdRng::seed_from_u64(seed);
    let mut settings = Settings::default();
    settings.replicas = *[0, 1, 1, 1, 2, 2, 4].choose(&mut rng).unwrap();
    settings.heal_delay_ms = rng.random_range(0..4000);
    settings.loss_grace_ms = Some(5000);
    settings.copy_rate = *[64 << 10, 64 << 20].choose(&mut rng).unwrap();
    let is_short_of_memory = rng.random_bool(0.2);
    if is_short_of_memory {
        settings.copy_rate = 64 << 20;
    }
    let faults = if rng.random_bool(0.2) { Faults::None } else { Faults::Random };
    let has_slow_commands = faults == Faults::Random && seed % 3 == 2;
    let shape = Shape {
        nodes: rng.random_range(3..=6),
        slots: 24,
        settings,
        is_short_of_memory,
        faults,
        has_slow_commands,
        has_disks: has_disks(seed) && !is_short_of_memory,
        is_verbose,
    };
    let mut world = World::new(shape, rng);
    world.settle(20_000);
    world.run_with_faults(FAULTS_MS);
    world.heal();
    world.settle(60_000);
    world.compare_copies();
    world.checker.tally
}

/// Runs seeds on every core. Returns the sum of their tallies, and the seeds that failed.
fn run_all(seeds: &[u64], sabotage: Option<Sabotage>) -> (checker::Tally, Vec<(u64, String)>) {
    let next = AtomicUsize::new(0);
    let outcome = parking_lot::Mutex::<(checker::Tally, Vec<_>)>::default();
    std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(|| {
                sabotage::ACTIVE.set(sabotage);
                while let Some(&seed) = seeds.get(next.fetch_add(1, Ordering::Relaxed)) {
                    match catch_unwind(AssertUnwindSafe(|| run(seed, false))) {
                        Ok(tally) => outcome.lock().0.add(tally),
                        Err(panic) => outcome
                            .lock()
                            .1
                            .push((seed, panic.downcast::<String>().map(|text| *text).unwrap_or_default())),
                    }
                }
            });
        }
    });
    outcome.into_inner()
}

#[test]
fn the_promises_hold() {
    if let Some(seed) = env_number("SIMULATION_SEED") {
        return println!("{:?}", run(seed, true));
    }
    let seeds = env_number("SIMULATION_SEEDS").unwrap_or(300);
    let (tally, failures) = run_all(&Vec::from_iter((0..seeds).chain(RARE_SEEDS)), None);
    println!("{seeds} seeds: {tally:?}");
    assert!(failures.is_empty(), "replay one with SIMULATION_SEED: {failures:#?}");
    assert!(tally.confirmed > 1000 * seeds && tally.failovers > seeds / 2 && tally.losses > 0, "too little happened");
    assert!(tally.outlasted_leases > seeds / 10, "too few commands were slow");
    assert!(tally.restorations > seeds / 10, "too few slots came back from disk");
}

#[test]
fn a_seed_replays_exactly() {
    assert_eq!(run(1, false), run(1, false));
}

#[cfg(debug_assertions)]
#[test]
fn breaking_a_rule_of_replication_is_noticed() {
    for (sabotage, symptom) in [
        (Sabotage::Lease, "promise 1"),
        (Sabotage::FrozenClock, "promise 1"),
        (Sabotage::InSync, "promise 2"),
        (Sabotage::FollowerDisk, "promise 2"),
    ] {
        let seeds = (0..).filter(|&seed| sabotage != Sabotage::FollowerDisk || has_disks(seed));
        let failures = run_all(&Vec::from_iter(seeds.take(40)), Some(sabotage)).1;
        println!("{sabotage:?}: {} of 40 seeds fail", failures.len());
        assert!(failures.iter().any(|(_, message)| message.starts_with(symptom)), "{sabotage:?}: {failures:?}");
    }
}

#[test]
fn a_hundred_nodes_form_and_survive_a_crash() {
    let settings = Settings::default();
    let faults = Faults::Random;
    let shape = Shape {
        nodes: 100,
        slots: ringcache_proto::SLOT_COUNT,
        settings,
        is_short_of_memory: false,
        faults,
        has_slow_commands: false,
        has_disks: false,
        is_verbose: false,
    };
    let mut world = World::new(shape, StdRng::seed_from_u64(1));
    world.settle(60_000);
    let map = world.raft.map();
    println!("map: {} runs, {} KiB", map.slots.iter().count(), serde_json::to_vec(&*map).unwrap().len() >> 10);

    world.has_clients = false;
    world.run(500);
    world.network.traffic = Default::default();
    world.run(1000);
    println!("one idle second, whole cluster: {:?}", std::mem::take(&mut world.network.traffic));

    world.has_clients = true;
    world.crash(world.raft.leader().unwrap());
    world.run(1500);
    assert_eq!(world.unserved_slots(), 0, "a failover of the Raft leader takes more than 1.5 s");
    world.settle(60_000);
    println!("from a crash until healed: {:?}", world.network.traffic);
    world.compare_copies();
    assert_eq!(world.checker.tally.losses, 0);
}
