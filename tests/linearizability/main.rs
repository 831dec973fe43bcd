//! The fault run: `sync` clients work on real nodes while those are killed, paused and partitioned, and a checker then
//! decides whether what the clients saw is linearizable.
//!
//! ```text
//! cargo test --workspace --test linearizability -- --help
//! ```

mod caller;
mod events;
mod history;
mod model;
mod nemesis;
mod network;
mod options;
mod sandbox;
mod schedule;
#[path = "../support/mod.rs"]
mod support;
mod workload;

use std::fs;
use std::path::Path;
use std::process::ExitCode;
use std::time::{Instant, SystemTime};

use clap::Parser;
use tokio::signal::unix::{SignalKind, signal};

use events::Events;
use history::{History, Verdict};
use nemesis::Nemesis;
use network::Network;
use options::Options;
use support::Cluster;
use workload::Workload;

fn main() -> ExitCode {
    let options = Options::parse();
    match options.check().and_then(|()| sandbox::enter()).and_then(|()| run_until_signalled(&options)) {
        Ok(conclusion) => {
            println!("ok: {conclusion}");
            ExitCode::SUCCESS
        }
        Err(reason) => {
            eprintln!("FAILED: {reason}");
            ExitCode::FAILURE
        }
    }
}

/// The first process of a PID namespace is sent only the signals that it handles.
#[tokio::main(flavor = "current_thread")]
async fn run_until_signalled(options: &Options) -> Result<String, String> {
    let [mut interrupt, mut terminate] =
        [SignalKind::interrupt(), SignalKind::terminate()].map(|kind| signal(kind).unwrap());
    tokio::select! {
        result = run(options) => result,
        _ = interrupt.recv() => Err("interrupted".into()),
        _ = terminate.recv() => Err("terminated".into()),
    }
}

async fn run(options: &Options) -> Result<String, String> {
    let seed = options.seed.unwrap_or_else(|| rand::random::<u32>().into());
    println!("seed {seed}, {} nodes, replicas {}", options.nodes, options.replicas);
    // Without a grace period to run out, only a kill can cost a slot its copy, and the nemesis rations those.
    let flags = [
        &format!("--replicas={}", options.replicas),
        "--loss-grace=never",
        "--threads=2",
        "--max-memory=64mb",
        "--allow-unauthenticated",
    ];
    let mut cluster = Cluster::plan(options.nodes.into(), &flags);
    let network = Network::build(&mut cluster);
    for node in cluster.iter_mut() {
        let sabotage = options.sabotage.map_or("", options::Sabotage::name);
        node.wrapper.extend(["env".into(), format!("RINGCACHE_SABOTAGE={sabotage}")]);
    }
    let mut cluster = cluster.launch().await;

    let start = Instant::now();
    println!("times count from {}", humantime::format_rfc3339_millis(SystemTime::now()));
    let workload = Workload::start(&cluster, seed, start).await;
    let mut events = Events::default();
    let mut nemesis = Nemesis { cluster: &mut cluster, network, start };
    for fault in schedule::faults(seed, options) {
        nemesis.inflict(&fault).await;
        events.catch_up(nemesis.cluster).await;
        if start.elapsed() >= options.duration {
            break;
        }
    }
    cluster.settle().await;
    let history = workload.finish().await;
    events.catch_up(&cluster).await;
    println!("{history}");

    let directory = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("linearizability-{seed}"));
    let verdict = history.check();
    judge(options, &history, &verdict, &events).map_err(|reason| {
        fs::create_dir_all(&directory).unwrap();
        cluster
            .iter()
            .for_each(|node| fs::write(directory.join(&node.name).with_extension("log"), node.log()).unwrap());
        fs::write(directory.join("events.log"), events.to_string()).unwrap();
        verdict.rejected.iter().for_each(|key| history.save(key, &directory).unwrap());
        format!("{reason}\nLogs, and the history of each rejected key, are in {}", directory.display())
    })
}

fn judge(options: &Options, history: &History, verdict: &Verdict, events: &Events) -> Result<String, String> {
    // A lost slot may rightly forget writes, so such a history proves nothing either way.
    if let Some(loss) = events.losses().next() {
        return Err(format!("a slot was lost: {loss}"));
    }
    let rejection = format!("the history is not linearizable for {}", verdict.rejected.join(", "));
    match (options.sabotage, verdict.rejected.is_empty()) {
        (Some(sabotage), false) => Ok(format!("with the {} rule broken, {rejection}", sabotage.name())),
        (Some(sabotage), true) => Err(format!("the checker did not notice the broken {} rule", sabotage.name())),
        (None, false) => Err(rejection),
        (None, true) if !verdict.undecided.is_empty() => {
            Err(format!("the checker gave up on {}", verdict.undecided.join(", ")))
        }
        (None, true) => history.check_substance(options.duration).map(|()| "the history is linearizable".into()),
    }
}
