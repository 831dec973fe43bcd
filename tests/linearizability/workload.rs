//! The clients. Each works on one key, so that a slot that stalls holds up no other.
//!
//! Busy keys have writes in flight whenever a fault begins. Calm keys find stale reads: a deposed primary holds back
//! reads of a key on which it has an unconfirmed write, so only a key that it was not asked to write can give it away.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI64};
use std::time::{Duration, Instant};

use porcupine_rs::Operation;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use ringcache_client::Ack;
use ringcache_proto::v1::Routing;
use tokio::task::JoinSet;
use tokio::time::sleep;

use crate::caller::Caller;
use crate::history::History;
use crate::model::{self, ABSENT, Outcome, Register, Request, STRIDE};
use crate::schedule::millis;
use crate::support::{Cluster, link_to, until};

const BUSY_KEYS: usize = 18;
const CALM_KEYS: usize = 30;
const SDK_TIMEOUT: Duration = Duration::from_secs(3);

pub(crate) struct Workload {
    shared: Arc<Shared>,
    workers: JoinSet<Worker>,
}

struct Shared {
    start: Instant,
    writes: AtomicI64,
    is_over: AtomicBool,
}

struct Worker {
    id: u32,
    key: String,
    caller: Caller,
    habit: Habit,
    rng: StdRng,
    shared: Arc<Shared>,
    /// What it takes the key to hold, and so what its next swap expects.
    belief: i64,
    operations: Vec<Operation<Register>>,
}

#[derive(Clone)]
struct Habit {
    pause_ms: Range<u64>,
    read_share: f64,
}

impl Workload {
    pub(crate) async fn start(cluster: &Cluster, seed: u64, start: Instant) -> Self {
        // Each has its own map, so that they disagree for a while after a change.
        let sdk = async || Caller::Sdk(cluster.client().await.with_ack(Ack::Sync).with_timeout(SDK_TIMEOUT));
        let sdks = [sdk().await, sdk().await];
        let fixed =
            cluster.iter().map(|node| Caller::Fixed { name: node.name.clone(), link: link_to(&node.address()).into() });
        let fixed: Vec<Caller> = fixed.collect();

        let shared = Arc::new(Shared { start, writes: AtomicI64::new(0), is_over: AtomicBool::new(false) });
        let (mut workers, mut seeds) = (JoinSet::new(), StdRng::seed_from_u64(!seed));
        let groups = [
            ("busy", BUSY_KEYS, &sdks[..], Habit { pause_ms: 0..40, read_share: 0.3 }),
            ("busy", BUSY_KEYS, &fixed, Habit { pause_ms: 0..200, read_share: 0.5 }),
            ("calm", CALM_KEYS, &sdks[..1], Habit { pause_ms: 1000..3500, read_share: 0.0 }),
            ("calm", CALM_KEYS, &fixed, Habit { pause_ms: 0..400, read_share: 1.0 }),
        ];
        for (prefix, keys, callers, habit) in groups {
            for (key, caller) in (0..keys).flat_map(|key| callers.iter().map(move |caller| (key, caller))) {
                let worker = Worker {
                    id: workers.len() as u32,
                    key: format!("{prefix}-{key}"),
                    caller: caller.clone(),
                    habit: habit.clone(),
                    rng: StdRng::from_rng(&mut seeds),
                    shared: shared.clone(),
                    belief: ABSENT,
                    operations: Vec::new(),
                };
                workers.spawn(worker.work());
            }
        }
        Self { shared, workers }
    }

    /// Ends with a read by every client, so that no key's last write goes unchecked and every node is seen to serve.
    pub(crate) async fn finish(self) -> History {
        self.shared.is_over.store(true, Relaxed);
        let mut history = History::default();
        for mut worker in self.workers.join_all().await {
            let what = format!("{} answers a read of {}", worker.caller.name(), worker.key);
            until(&what, async || worker.call(Request::Read, Routing::Forward).await).await;
            history.extend(worker.key, worker.operations);
        }
        history
    }
}

impl Worker {
    async fn work(mut self) -> Self {
        while !self.shared.is_over.load(Relaxed) {
            let request = self.choose();
            let routing = if self.rng.random_bool(0.25) { Routing::Forward } else { Routing::Direct };
            self.call(request, routing).await;
            sleep(millis(&mut self.rng, self.habit.pause_ms.clone())).await;
        }
        self
    }

    fn choose(&mut self) -> Request {
        if self.rng.random_bool(self.habit.read_share) {
            return Request::Read;
        }
        let new = (self.shared.writes.fetch_add(1, Relaxed) + 1) * STRIDE;
        // A write hides the loss of the one before it, so it is the rarest.
        match self.rng.random_range(0..5) {
            0 => Request::Write(new),
            1 | 2 => Request::Swap { expected: self.belief, new },
            _ => Request::Increment,
        }
    }

    /// Records the call. `None` unless it is known to have run.
    async fn call(&mut self, request: Request, routing: Routing) -> Option<()> {
        let now = || self.shared.start.elapsed().as_nanos() as i64;
        let call = now();
        let outcome = self.caller.call(&self.key, request, routing).await?;
        let operation = model::operation(request, outcome, call, now());
        let metadata = Some(self.caller.name().into());
        self.operations.push(Operation { client_id: Some(self.id), metadata, ..operation });
        self.belief = match outcome {
            Outcome::Found(value) => request.apply(value),
            Outcome::Written => request.apply(self.belief),
            Outcome::Unknown => return None,
        };
        Some(())
    }
}
