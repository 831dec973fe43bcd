//! Snapshots of 2 GB: ten million keys of 16 B, with random values of 32 to 368 B.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use crate::contenders::{Contenders, start_node_with};
use crate::memory::{fill, random_bytes};
use crate::support::Result;
use crate::support::results::{Figure, Samples, Target};
use crate::support::server::Server;
use crate::support::tools::{cachectl, redis_cli};

const KEYS: u64 = 10_000_000;

pub(crate) fn measure(contenders: &Contenders, rounds: u32) -> Result<Vec<Figure>> {
    let mut servers = [start_node_with(&["--max-memory=8gb", "--persistence=snapshot"])?, contenders.start_redis(&[])?];
    for server in &servers {
        fill(server, KEYS, |key, random| vec!["SET".into(), key, random_bytes(random, 32..=368)])?;
        save(server)?;
    }
    let [mut loads, mut redis_loads] = [(); 2].map(|()| Samples::default());
    for _ in 0..rounds {
        loads.push(load_seconds(&mut servers[0])?);
        redis_loads.push(load_seconds(&mut servers[1])?);
    }
    let (node, mut figures) = (&servers[0], Vec::new());
    let mut compare = |name: String, ringcache: Samples, peer: Samples, bound: f64| {
        figures.push(Figure { name, ringcache, peer: Some(peer), target: Target::AtMost(bound) });
    };
    compare("Seconds from the start until it serves every key".into(), loads, redis_loads, 1.0);

    write_p99_us(node, "50")?;
    let [mut resident, mut peak] = [(); 2].map(|()| Samples::default());
    resident.push(node.process.resident_bytes()? as f64);
    for callers in ["50", "1"] {
        let [mut saving, mut calm] = [(); 2].map(|()| Samples::default());
        for _ in 0..rounds {
            calm.push(write_p99_us(node, callers)?);
            saving.push(while_saving(node, || write_p99_us(node, callers))?);
        }
        compare(format!("p99 of {callers} writers in µs, during a snapshot against without"), saving, calm, 2.0);
    }
    peak.push(node.process.peak_resident_bytes()? as f64);
    compare("Peak resident bytes during those, against before".into(), peak, resident, 1.1);
    Ok(figures)
}

fn save(server: &Server) -> Result<()> {
    let reply = redis_cli(server.redis_port, &["SAVE"])?;
    if reply == "OK" { Ok(()) } else { Err(reply.into()) }
}

fn load_seconds(server: &mut Server) -> Result<f64> {
    let start = server.process.restart()?;
    server.await_ready()?;
    let (seconds, keys) = (start.elapsed().as_secs_f64(), redis_cli(server.redis_port, &["DBSIZE"])?);
    if keys == KEYS.to_string() { Ok(seconds) } else { Err(format!("{keys} keys of {KEYS} came back").into()) }
}

fn write_p99_us(node: &Server, callers: &str) -> Result<f64> {
    let port = format!("--resp={}:{}", crate::support::server::HOST, node.redis_port);
    let report = cachectl(node, &["bench", &port, "--workload=set", "--duration=4s", "--callers", callers])?;
    report
        .pointer("/latency_us/p99")
        .and_then(|it| it.as_f64())
        .ok_or_else(|| format!("there is no p99 in {report}").into())
}

/// One snapshot follows another for as long as it takes.
fn while_saving(node: &Server, measure: impl FnOnce() -> Result<f64>) -> Result<f64> {
    let is_over = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let saver =
            scope.spawn(|| std::iter::repeat(()).take_while(|()| !is_over.load(Relaxed)).all(|()| save(node).is_ok()));
        let figure = measure();
        is_over.store(true, Relaxed);
        if saver.join().unwrap_or(false) { figure } else { Err("a snapshot failed".into()) }
    })
}
