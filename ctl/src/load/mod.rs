//! The load generator behind `bench`.
//!
//! It often shares a machine with the node, so it must be cheap. Each thread has its own runtime, connections and
//! share of the requests, and a caller reads the clock once for each round trip.

mod resp;
mod resp_reply;
mod sdk;
mod tally;
mod worker;
mod workload;

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::try_join_all;
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use tally::Replies;
pub(crate) use tally::Tally;
use worker::Worker;
use workload::Operation;
pub(crate) use workload::{Mix, Workload};

use crate::context::Context;
use crate::error::Result;
use crate::outage::Patience;
use crate::runtime;

const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);
const PRELOAD_IN_FLIGHT_BYTES: usize = 1 << 20;

/// One run. It ends at the first of its limits, of which it has at least one.
#[derive(Clone, Debug)]
pub(crate) struct Load {
    pub(crate) context: Context,
    /// A Redis-protocol server to use in place of the SDK.
    pub(crate) resp: Option<String>,
    pub(crate) mix: Mix,
    pub(crate) local_cache: bool,
    pub(crate) value_size: usize,
    pub(crate) callers: u32,
    pub(crate) pipeline: u32,
    pub(crate) threads: u32,
    pub(crate) requests: Option<u64>,
    pub(crate) duration: Option<Duration>,
    pub(crate) patience: Patience,
}

/// A caller's way to the server.
trait Connection: Send + 'static {
    /// Accounts for every operation, whatever goes wrong.
    fn exchange(&mut self, operations: &[Operation], value: &[u8]) -> impl Future<Output = Replies> + Send;
}

impl Load {
    /// The run that writes each of this one's keys once, at its own pace.
    pub(crate) fn preload(&self) -> Self {
        let in_flight = (PRELOAD_IN_FLIGHT_BYTES / self.value_size.max(1)).clamp(1, 256) as u32;
        let (callers, pipeline) = if self.resp.is_some() { (1, in_flight) } else { (in_flight, 1) };
        let (mix, requests) = self.mix.preload();
        Self { mix, callers, pipeline, threads: 1, requests: Some(requests), duration: None, ..self.clone() }
    }

    /// Now and then, tells `progress` how much is done, from 0 to 1.
    pub(crate) async fn run(&self, progress: impl Fn(f64)) -> Result<Tally> {
        let workers: Vec<Arc<Worker>> = (0..self.threads).map(|index| Arc::new(Worker::new(self, index))).collect();
        let threads = workers.iter().map(|worker| {
            let worker = worker.clone();
            let thread = spawn_blocking(|| runtime::on_this_thread()?.block_on(worker.run()));
            async { thread.await.expect("a load thread panicked") }
        });
        let mut threads = pin!(try_join_all(threads));
        loop {
            match timeout(PROGRESS_INTERVAL, &mut threads).await {
                Ok(tallies) => return Ok(tallies?.into_iter().fold(Tally::default(), Tally::merge)),
                Err(_) => progress(workers.iter().map(|worker| worker.progress()).fold(1.0, f64::min)),
            }
        }
    }
}
