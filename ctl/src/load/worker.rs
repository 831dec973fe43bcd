//! One thread's callers.

use std::ops::Range;
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use parking_lot::Mutex;
use rand::rngs::SmallRng;
use tokio::task::JoinSet;

use super::resp::Resp;
use super::sdk::Sdk;
use super::{Connection, Load, Replies, Tally};
use crate::error::Result;
use crate::outage::Outage;

pub(super) struct Worker {
    load: Load,
    callers: Range<u64>,
    /// The numbers of this thread's requests.
    requests: Range<u64>,
    value: Vec<u8>,
    /// Set once every caller is connected.
    start: OnceLock<Instant>,
    /// Only the progress bar contends for it.
    state: Mutex<State>,
}

struct State {
    next_request: u64,
    tally: Tally,
    outage: Outage,
}

impl Worker {
    pub(super) fn new(load: &Load, index: u32) -> Self {
        let requests = share(load.requests.unwrap_or(u64::MAX), index, load.threads);
        let mut value = vec![0; load.value_size];
        rand::fill(&mut value[..]);
        let outage = Outage::new(load.patience, load.context.timeout);
        let state = Mutex::new(State { next_request: requests.start, tally: Tally::default(), outage });
        let callers = share(load.callers.into(), index, load.threads);
        Self { load: load.clone(), callers, requests, value, start: OnceLock::new(), state }
    }

    pub(super) async fn run(self: Arc<Self>) -> Result<Tally> {
        let context = &self.load.context;
        match &self.load.resp {
            Some(address) => self.drive(async || Resp::connect(address, context).await).await,
            None => {
                let client = context.client().await?.with_local_reads(self.load.local_cache);
                let mut tally = self.drive(async || Ok(Sdk::new(client.clone()))).await?;
                tally.local_hits = client.stats().local.hits;
                Ok(tally)
            }
        }
    }

    /// How near the run is to the closer of its limits, from 0 to 1.
    pub(super) fn progress(&self) -> f64 {
        let time = self.start.get().zip(self.load.duration).map(|(start, all)| start.elapsed().div_duration_f64(all));
        let sent = self.state.lock().next_request - self.requests.start;
        time.unwrap_or(0.0).max(sent as f64 / (self.requests.end - self.requests.start).max(1) as f64)
    }

    async fn drive<C: Connection>(self: &Arc<Self>, connect: impl AsyncFn() -> Result<C>) -> Result<Tally> {
        let mut connections = Vec::new();
        for _ in self.callers.clone() {
            connections.push(connect().await?);
        }
        let start = *self.start.get_or_init(Instant::now);
        let deadline = self.load.duration.map(|duration| start + duration);
        let callers = connections.into_iter().map(|connection| self.clone().call(connection, deadline));
        callers.collect::<JoinSet<()>>().join_all().await;
        let mut tally = std::mem::take(&mut self.state.lock().tally);
        tally.elapsed = start.elapsed();
        Ok(tally)
    }

    async fn call(self: Arc<Self>, mut connection: impl Connection, deadline: Option<Instant>) {
        let mut random: SmallRng = rand::make_rng();
        let mut operations = Vec::new();
        let mut now = Instant::now();
        while deadline.is_none_or(|deadline| now < deadline)
            && let Some(numbers) = self.take_requests()
        {
            operations.clear();
            operations.extend(numbers.map(|number| self.load.mix.operation(number, &mut random)));
            let replies = connection.exchange(&operations, &self.value).await;
            let sent_at = std::mem::replace(&mut now, Instant::now());
            self.record(operations.len() as u64, replies, sent_at..now);
        }
    }

    fn take_requests(&self) -> Option<Range<u64>> {
        let mut state = self.state.lock();
        let first = state.next_request;
        state.next_request += (self.requests.end - first).min(self.load.pipeline.into());
        Some(first..state.next_request).filter(|numbers| !numbers.is_empty() && state.tally.gave_up.is_none())
    }

    fn record(&self, sent: u64, replies: Replies, time: Range<Instant>) {
        let mut state = self.state.lock();
        if let Some(reason) = &replies.silence
            && let Err(error) = state.outage.note(time.end, reason)
        {
            state.tally.gave_up = Some(error);
        }
        state.tally.record(sent, replies, time.end - time.start);
    }
}

/// One of `parts` nearly equal ranges that together cover `0..total`.
fn share(total: u64, index: u32, parts: u32) -> Range<u64> {
    let boundary = |index: u32| (u128::from(total) * u128::from(index) / u128::from(parts)) as u64;
    boundary(index)..boundary(index + 1)
}
