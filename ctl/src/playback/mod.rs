//! Plays requests against a cluster as an application would: read, and fill on a miss.
//!
//! A key's hash picks its lane, and a lane runs one request at a time, so each key sees the trace's own order. Lanes
//! are short and are fed in order, so no lane gets far ahead of another.

mod value;

use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use ringcache_client::Client;
use serde::Serialize;
use tokio::sync::{Semaphore, mpsc};
use tokio::task::JoinSet;
use xxhash_rust::xxh3::xxh3_64;

use crate::error::Result;
use crate::outage::{Outage, is_unanswered};
use crate::parse::MAX_VALUE_BYTES;
use crate::trace::Request;

/// Deeper lanes keep more of them busy behind a hot key, and stray further from the trace's order.
const LANE_DEPTH: usize = 16;
/// Taking many requests at once wakes the trace's reader less often.
const FEED_BATCH: usize = 1024;

pub(crate) struct Player {
    client: Client,
    prefix: Vec<u8>,
    default_size: usize,
    /// Bounds the bytes of values in flight.
    room: Semaphore,
    score: Mutex<Score>,
    outage: Mutex<Outage>,
}

/// Each request is one hit, miss, wrong value or failed read.
#[derive(Clone, Debug, Default, Serialize)]
pub(crate) struct Score {
    pub(crate) requests: u64,
    pub(crate) hits: u64,
    pub(crate) misses: u64,
    pub(crate) wrong_values: u64,
    pub(crate) failed_reads: u64,
    /// Fills that certainly stored nothing.
    pub(crate) failed_fills: u64,
    /// Fills that may or may not have been stored.
    pub(crate) unknown_fills: u64,
    pub(crate) first_error: Option<String>,
    #[serde(skip)]
    pub(crate) first_wrong_key: Option<Vec<u8>>,
}

impl Player {
    pub(crate) fn new(client: Client, prefix: Vec<u8>, default_size: usize, outage: Outage) -> Arc<Self> {
        let room = Semaphore::new(MAX_VALUE_BYTES);
        Arc::new(Self { client, prefix, default_size, room, score: Mutex::default(), outage: Mutex::new(outage) })
    }

    pub(crate) fn score(&self) -> Score {
        self.score.lock().clone()
    }

    /// Plays until the requests end, or the cluster stays unreachable.
    pub(crate) async fn play(self: &Arc<Self>, requests: mpsc::Receiver<Request>, lanes: usize) -> Result<()> {
        let (senders, receivers) = (0..lanes).map(|_| mpsc::channel(LANE_DEPTH)).unzip::<_, _, Vec<_>, Vec<_>>();
        let mut tasks: JoinSet<Result<()>> = receivers.into_iter().map(|lane| self.clone().run_lane(lane)).collect();
        tasks.spawn(feed(requests, senders));
        while let Some(task) = tasks.join_next().await {
            task.expect("a lane panicked")?;
        }
        Ok(())
    }

    async fn run_lane(self: Arc<Self>, mut lane: mpsc::Receiver<Request>) -> Result<()> {
        while let Some(request) = lane.recv().await {
            let size = request.size.unwrap_or(self.default_size);
            let _room = self.room.acquire_many(size as u32).await.expect("the semaphore is never closed");
            if let Err(error) = self.read_or_fill(&[&self.prefix[..], &request.key].concat(), size).await {
                let reason = error.to_string();
                self.score.lock().first_error.get_or_insert_with(|| reason.clone());
                if is_unanswered(&error) {
                    self.outage.lock().note(Instant::now(), &reason)?;
                }
            }
        }
        Ok(())
    }

    async fn read_or_fill(&self, key: &[u8], size: usize) -> ringcache_client::Result<()> {
        let read = self.client.get(key).await;
        self.score.lock().count_read(key, &read);
        if read?.is_some() {
            return Ok(());
        }
        self.client.set(key, value::derive(key, size)).await.inspect_err(|error| {
            let mut score = self.score.lock();
            if error.may_have_run() { score.unknown_fills += 1 } else { score.failed_fills += 1 }
        })
    }
}

impl Score {
    fn count_read(&mut self, key: &[u8], read: &ringcache_client::Result<Option<bytes::Bytes>>) {
        self.requests += 1;
        match read {
            Ok(None) => self.misses += 1,
            Ok(Some(found)) if value::is_right(key, found) => self.hits += 1,
            Ok(Some(_)) => {
                self.wrong_values += 1;
                self.first_wrong_key.get_or_insert_with(|| key.to_vec());
            }
            Err(_) => self.failed_reads += 1,
        }
    }
}

async fn feed(mut requests: mpsc::Receiver<Request>, lanes: Vec<mpsc::Sender<Request>>) -> Result<()> {
    let mut batch = Vec::new();
    while requests.recv_many(&mut batch, FEED_BATCH).await > 0 {
        for request in batch.drain(..) {
            let lane = &lanes[(xxh3_64(&request.key) % lanes.len() as u64) as usize];
            if lane.send(request).await.is_err() {
                // The lane has given up, and its own result says why.
                return Ok(());
            }
        }
    }
    Ok(())
}
