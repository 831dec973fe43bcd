//! What a node tells of itself: its figures now, their recent history, and the commands that were slow.

mod anomalies;
mod history;
mod latency;
mod logging;
mod slow_log;
mod stats;
mod transcript;

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use ringcache_base::clock;
use ringcache_cluster::{Edit, Incarnation};
use serde::de::DeserializeOwned;

use self::anomalies::Watch;
use self::history::History;
use crate::control::Request;
use crate::node::Node;
use crate::observe::DistinctKeys;

pub(crate) use self::history::{Sample, Span};
pub(crate) use self::latency::{BOUNDS_US, Histogram, Latencies, Stopwatch};
pub(crate) use self::logging::{LogFormat, init_logging};
pub(crate) use self::slow_log::{SlowCommand, SlowLog};
pub(crate) use self::stats::{Counters, OpenConnection, Stats};
pub(crate) use self::transcript::{Sender, show};

const PEER_TIMEOUT: Duration = Duration::from_millis(500);

#[derive(Default)]
pub(crate) struct Telemetry {
    pub(crate) latencies: Latencies,
    pub(crate) slow_log: SlowLog,
    pub(crate) history: Mutex<History>,
    pub(crate) distinct_keys: Mutex<DistinctKeys>,
}

/// Takes a sample at each whole second of the wall clock, so that the samples of different nodes line up.
pub(crate) async fn run(node: &Arc<Node>) {
    let (mut before, mut watch) = (Sample::totals_of(node), Watch::default());
    loop {
        tokio::time::sleep(Duration::from_millis(1000 - clock::unix_ms() % 1000)).await;
        let totals = Sample::totals_of(node);
        let sample = totals.since(&std::mem::replace(&mut before, totals));
        node.telemetry.history.lock().add(&sample);
        node.telemetry.distinct_keys.lock().tick(&node.replicator.keyspace);
        for (kind, finding) in watch.see(&sample) {
            let message = format!("{} {finding}", node.config.name);
            tracing::warn!("{message}");
            let (notice, asking) =
                (Edit::Notice { kind: kind.into(), message, unix_ms: clock::unix_ms() }, node.clone());
            node.control.runtime.spawn(async move { asking.control.insist(notice).await });
        }
    }
}

/// The answers of the other nodes that are up and answer in time.
pub(crate) async fn ask_peers<T: DeserializeOwned + Send + 'static>(
    node: &Arc<Node>,
    request: Request,
) -> Vec<(Incarnation, T)> {
    let Some(view) = node.view() else { return Vec::new() };
    let ask_all = |node: Arc<Node>| async move {
        let peers = view.map.nodes().filter(|&(incarnation, member)| incarnation != view.me && member.is_up());
        let ask = |(incarnation, id)| {
            let call = node.control.peers.call::<T>(id, &request, PEER_TIMEOUT);
            async move { Some((incarnation, call.await.ok()?)) }
        };
        let asks: Vec<_> = peers.map(|(incarnation, member)| ask((incarnation, member.profile.id))).collect();
        join_all(asks).await.into_iter().flatten().collect()
    };
    node.control.runtime.spawn(ask_all(node.clone())).await.unwrap_or_default()
}
