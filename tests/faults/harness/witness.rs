use std::sync::{Arc, Mutex};
use std::time::Duration;

use ringcache_client::Ack as ClientAck;
use ringcache_proto::v1::Ack;
use ringcache_proto::v1::value::Kind;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::probe::Probe;
use crate::support::{Cluster, eventually};

/// Below zero, so that the counter also rises when its slot restarts empty.
const START: i64 = -1_000_000_000;
const PAUSE: Duration = Duration::from_millis(3);
const HELD: Duration = Duration::from_millis(50);

/// Watches a slot for a second primary, by using one counter on every node at once.
///
/// Increments are `sync`, so no later primary may go below one that was acknowledged. Reads are `async`, so that only
/// its lease keeps a deposed primary from answering them, with a value that its successor has passed.
pub(crate) struct Witness {
    record: Arc<Mutex<Record>>,
    _callers: JoinSet<()>,
}

struct Record {
    /// The highest value that an increment has returned.
    floor: i64,
    /// Acknowledged increments, by node.
    increments: Vec<u64>,
    /// Reads that were answered, refused or held, by node.
    reads: Vec<u64>,
    violations: Vec<String>,
}

impl Witness {
    /// Returns once an increment has been acknowledged.
    pub(crate) async fn start(cluster: &Cluster, key: &str) -> Self {
        cluster.client().await.with_ack(ClientAck::Sync).set(key, START.to_string()).await.unwrap();
        let zeros = vec![0; cluster.len()];
        let record = Record { floor: START, increments: zeros.clone(), reads: zeros, violations: Vec::new() };
        let (record, mut callers) = (Arc::new(Mutex::new(record)), JoinSet::new());
        for (index, node) in cluster.iter().enumerate() {
            callers.spawn(increment(Probe::new(node), index, key.into(), record.clone()));
            callers.spawn(keep_reading(Probe::new(node), index, key.into(), record.clone()));
        }
        let witness = Self { record, _callers: callers };
        witness.await_writes(|_| true).await;
        witness
    }

    /// Waits until the chosen nodes have acknowledged a good few more increments.
    pub(crate) async fn await_writes(&self, chosen: impl Fn(usize) -> bool) {
        let count = || {
            let record = self.record.lock().unwrap();
            record.increments.iter().enumerate().filter(|&(node, _)| chosen(node)).map(|(_, count)| count).sum::<u64>()
        };
        let before = count();
        eventually("the slot takes writes", async || count() >= before + 20).await;
    }

    /// Waits until the node has had a few more chances to give a stale answer.
    pub(crate) async fn await_reads(&self, node: usize) {
        let count = || self.record.lock().unwrap().reads[node];
        let before = count();
        eventually("the node has been read", async || count() >= before + 5).await;
    }

    pub(crate) fn saw_empty_restart(&self) -> bool {
        self.record.lock().unwrap().floor > 0
    }

    pub(crate) async fn assert_one_primary(self) {
        self.await_writes(|_| true).await;
        let violations = &self.record.lock().unwrap().violations;
        assert!(violations.is_empty(), "{} violations, the first: {}", violations.len(), violations[0]);
    }
}

async fn increment(probe: Probe, node: usize, key: String, record: Arc<Mutex<Record>>) {
    loop {
        let floor = record.lock().unwrap().floor;
        if let Kind::Integer(value) = probe.ask_primary("INCR", &key, Ack::Sync).await {
            let mut record = record.lock().unwrap();
            record.violations.extend((value <= floor).then(|| format!("n{node} counted to {value} after {floor}")));
            record.floor = record.floor.max(value);
            record.increments[node] += 1;
        }
        sleep(PAUSE).await;
    }
}

/// A read that the node holds is still checked, but does not keep back later ones, which have a higher floor.
async fn keep_reading(probe: Probe, node: usize, key: String, record: Arc<Mutex<Record>>) {
    let (probe, mut reads) = (Arc::new(probe), JoinSet::new());
    loop {
        reads.spawn(read(probe.clone(), node, key.clone(), record.clone()));
        let _ = timeout(HELD, reads.join_next()).await;
        record.lock().unwrap().reads[node] += 1;
        sleep(PAUSE).await;
    }
}

async fn read(probe: Arc<Probe>, node: usize, key: String, record: Arc<Mutex<Record>>) {
    let floor = record.lock().unwrap().floor;
    let value: i64 = match probe.ask_primary("GET", &key, Ack::Async).await {
        Kind::Data(digits) => str::from_utf8(&digits).unwrap().parse().unwrap(),
        Kind::Null(_) => 0,
        _ => return,
    };
    record.lock().unwrap().violations.extend((value < floor).then(|| format!("n{node} read {value} after {floor}")));
}
