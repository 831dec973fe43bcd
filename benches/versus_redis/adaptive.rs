//! Adaptive TTLs with `score`, against fixed TTLs with LRU, LFU and random eviction.
//!
//! There is memory for 90% of the objects, TTLs are from 60 to 120 s, and 80% of the reads are of 20% of the objects.
//! Hit ratio and TTL come from a real shard in simulated time. The cost of a write comes from a real node.

use comfy_table::{Table, presets};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use ringcache_store::{Access, Change, ChangeSink, Shard, ShardConfig};

use crate::contenders::start_node_with;
use crate::support::Result;
use crate::support::results::{Figure, Samples, Target};
use crate::support::tools::{redis_tool, run};

const OBJECTS: [usize; 4] = [10_000, 30_000, 50_000, 100_000];
const OBJECT: [u8; 3000] = [b'v'; 3000];
/// Each scheme's policy and prefix rules. The first is the one on trial.
const SCHEMES: [(&str, &str); 4] = [("score", "* adaptive=60s..120s"), ("lru", ""), ("lfu", ""), ("random", "")];
/// The cache sees a read for every second object each second, which is enough to keep it full.
const SECONDS: u64 = 480;
const WARM_UP_SECONDS: u64 = 120;
const TIMED_WRITES: u32 = 300_000;

struct Discard;

impl ChangeSink for Discard {
    fn emit(&mut self, _: u16, _: Change<'_>) {}
}

pub(crate) fn measure(rounds: u32) -> Result<Vec<Figure>> {
    let (mut table, mut figures) = (Table::new(), Vec::new());
    table.load_style(presets::ASCII_MARKDOWN).set_header([
        "Objects",
        "Policy",
        "Hit ratio",
        "Mean TTL",
        "CPU per write",
    ]);
    for objects in OBJECTS {
        let mut costs: [Samples; 4] = Default::default();
        for (index, scheme) in (0..rounds).flat_map(|_| SCHEMES.into_iter().enumerate()) {
            costs[index].push(write_cost_ns(scheme, objects)?);
        }
        for (scheme, cost) in SCHEMES.into_iter().zip(&costs) {
            let (hit_ratio, ttl_s) = simulate(scheme, objects)?;
            let (hits, ttl) = (format!("{:.1}%", 100.0 * hit_ratio), format!("{ttl_s:.0} s"));
            table.add_row([objects.to_string(), scheme.0.into(), hits, ttl, format!("{cost} ns")]);
        }
        let ([ours, lru, ..], name) = (costs, format!("CPU ns per write, {objects} objects, adaptive against lru"));
        figures.push(Figure { name, ringcache: ours, peer: Some(lru), target: Target::AtMost(1.2) });
    }
    println!("\n{table}");
    Ok(figures)
}

fn memory_bytes(objects: usize) -> usize {
    objects * OBJECT.len() * 9 / 10
}

/// The hit ratio, and the mean of the TTLs that hits and fills leave an object with.
fn simulate((policy, prefixes): (&str, &str), objects: usize) -> Result<(f64, f64)> {
    let mut shard = Shard::new(ShardConfig { slot_count: 1, shard_count: 1, large_regions: true }, Discard);
    shard.set_leading(0, true);
    shard.set_eviction(policy.parse()?);
    shard.set_prefixes(&prefixes.parse()?);
    let (mut random, mut room_bytes) = (SmallRng::seed_from_u64(1), None);
    let (mut reads, mut hits, mut ttl_sum_ms) = (0.0, 0.0, 0.0);
    for now_ms in (0..SECONDS * 1000).step_by(100) {
        shard.set_expected_room(room_bytes.unwrap_or(memory_bytes(objects)), now_ms);
        while shard.upkeep(now_ms) {}
        for _ in 0..objects / 20 {
            let range = if random.random_bool(0.8) { 0..objects / 5 } else { objects / 5..objects };
            let name = random.random_range(range).to_le_bytes();
            let key = shard.hasher().key(0, 0, &name);
            shard.begin_command(now_ms);
            let is_hit = shard.get(&key, now_ms, Access::Read).is_some();
            if !is_hit {
                shard.put(
                    &key,
                    &OBJECT,
                    prefixes.is_empty().then(|| now_ms + random.random_range(60_000..=120_000)),
                )?;
            }
            let ttl_ms = shard.peek(&key).and_then(|entry| entry.deadline_ms).ok_or("an object has no TTL")? - now_ms;
            let room = *room_bytes.get_or_insert(shard.led_bytes() * objects * 9 / 10);
            while shard.used_bytes() > room && shard.evict() {}
            if now_ms >= WARM_UP_SECONDS * 1000 {
                (reads, hits, ttl_sum_ms) = (reads + 1.0, hits + f64::from(is_hit), ttl_sum_ms + ttl_ms as f64);
            }
        }
    }
    Ok((hits / reads, ttl_sum_ms / reads / 1000.0))
}

/// On a node that is already full.
fn write_cost_ns((policy, prefixes): (&str, &str), objects: usize) -> Result<f64> {
    let memory = memory_bytes(objects).to_string();
    let node = start_node_with(&["--max-memory", &memory, "--eviction", policy, "--prefixes", prefixes])?;
    let mut load = redis_tool("redis-benchmark", node.redis_port)?;
    load.args(["--csv", "-P", "32", "-r", &objects.to_string(), "-n", &TIMED_WRITES.to_string()]);
    load.args(["SET", "key:__rand_int__", str::from_utf8(&OBJECT)?])
        .args(prefixes.is_empty().then_some(["EX", "90"]).into_iter().flatten());
    run(&mut load)?;
    let before = node.process.cpu_seconds()?;
    run(&mut load)?;
    Ok((node.process.cpu_seconds()? - before) * 1e9 / f64::from(TIMED_WRITES))
}
