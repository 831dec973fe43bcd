//! Write-behind: a bounded queue of changes, and the task that writes them in batches.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::future::join_all;
use hashbrown::HashMap;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout_at};

use super::{Cached, Layers, Source, WritableSource, WriteError};
use crate::client::MAX_TIMEOUT;
use crate::codec::plain::Plain;

const FIRST_BACKOFF: Duration = Duration::from_millis(50);
const MAX_BACKOFF: Duration = Duration::from_secs(5);

type Change<S> = (<S as Source>::Key, Option<<S as Source>::Value>);

/// How [`Cached::with_write_behind`] writes.
///
/// Changes wait in this process alone. If it dies, it loses those of the last [`delay`](Self::delay) and of the batch
/// being written, or up to [`capacity`](Self::capacity) keys if the source has fallen behind.
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct WriteBehind {
    delay: Duration,
    batch: usize,
    capacity: usize,
    retry_for: Duration,
}

impl Default for WriteBehind {
    fn default() -> Self {
        Self { delay: Duration::from_millis(100), batch: 256, capacity: 10_000, retry_for: Duration::from_secs(60) }
    }
}

impl WriteBehind {
    /// The default options.
    pub fn new() -> Self {
        Self::default()
    }

    /// How long a change waits for others. Of those to one key in that time, only the last is written. 100 ms by default.
    pub fn delay(self, delay: Duration) -> Self {
        Self { delay: delay.min(MAX_TIMEOUT), ..self }
    }

    /// The most changes in one call of the source. So many are written without delay. 256 by default.
    pub fn batch(self, changes: usize) -> Self {
        Self { batch: changes.max(1), ..self }
    }

    /// With this many keys waiting, a write to another waits for room. 10,000 by default.
    pub fn capacity(self, keys: usize) -> Self {
        Self { capacity: keys.max(1), ..self }
    }

    /// How long a failing batch is tried again. Then each change is tried alone, and those that still fail are lost. A
    /// minute by default.
    pub fn retry_for(self, time: Duration) -> Self {
        Self { retry_for: time, ..self }
    }
}

/// The writers' end of the queue. Dropping it has the rest written at once, for as long as the runtime lasts.
pub(super) struct Backlog<S: Source> {
    queue: Arc<Queue<S>>,
    pub(super) delay: Duration,
}

struct Queue<S: Source> {
    options: WriteBehind,
    state: Mutex<State<S>>,
    work: Notify,
    progress: Notify,
}

struct State<S: Source> {
    waiting: HashMap<Bytes, Change<S>>,
    /// The names in `waiting`, and when each came.
    order: VecDeque<(Bytes, Instant)>,
    writing: HashMap<Bytes, Option<S::Value>>,
    /// Counts of names: all that have come, those that are not to wait for the delay, and those that are done with.
    queued: u64,
    hurried: u64,
    done: u64,
    /// Since the last flush.
    lost: u64,
    is_closed: bool,
}

impl<S: WritableSource> Cached<S> {
    /// Makes `put` and `remove` return once the cache has the change. The source gets it later, in a batch.
    ///
    /// Call [`flush`](Self::flush) before the process ends.
    #[must_use]
    pub fn with_write_behind(self, options: WriteBehind) -> Self {
        let (waiting, order, writing) = Default::default();
        let state = State { waiting, order, writing, queued: 0, hurried: 0, done: 0, lost: 0, is_closed: false };
        let queue = Arc::new(Queue { options, state: Mutex::new(state), work: Notify::new(), progress: Notify::new() });
        tokio::spawn(queue.clone().drain(self.layers.clone()));
        Self { backlog: Some(Arc::new(Backlog { queue, delay: options.delay })), ..self }
    }

    /// Waits until every change so far has been written to the source. Fails if any was lost since the last flush.
    pub async fn flush(&self) -> Result<(), WriteError<S::Error>> {
        let Some(queue) = self.backlog.as_ref().map(|backlog| &backlog.queue) else { return Ok(()) };
        let target = queue.hurry();
        loop {
            let progress = queue.progress.notified();
            if let mut state = queue.state.lock()
                && state.done >= target
            {
                return match std::mem::take(&mut state.lost) {
                    0 => Ok(()),
                    lost => Err(WriteError::Lost(lost)),
                };
            }
            progress.await;
        }
    }
}

impl<S: Source> Backlog<S> {
    pub(super) fn get(&self, name: &Bytes) -> Option<Option<S::Value>> {
        let state = self.queue.state.lock();
        state.waiting.get(name).map(|(_, value)| value).or_else(|| state.writing.get(name)).cloned()
    }

    pub(super) async fn push(&self, name: Bytes, change: Change<S>) {
        let queue = &self.queue;
        loop {
            let progress = queue.progress.notified();
            if let mut state = queue.state.lock()
                && (state.waiting.len() < queue.options.capacity || state.waiting.contains_key(&name))
            {
                if state.waiting.insert(name.clone(), change).is_none() {
                    state.order.push_back((name, Instant::now()));
                    state.queued += 1;
                }
                return queue.work.notify_one();
            }
            progress.await;
        }
    }
}

impl<S: Source> Drop for Backlog<S> {
    fn drop(&mut self) {
        self.queue.state.lock().is_closed = true;
        self.queue.hurry();
    }
}

impl<S: Source> Queue<S> {
    /// Returns how many names have come.
    fn hurry(&self) -> u64 {
        let mut state = self.state.lock();
        state.hurried = state.queued;
        self.work.notify_one();
        state.queued
    }

    /// `None` at the end.
    async fn next_batch(&self) -> Option<(Vec<Bytes>, Vec<Change<S>>)> {
        let WriteBehind { delay, batch, capacity, .. } = self.options;
        loop {
            let due_at = {
                let State { waiting, order, writing, hurried, done, is_closed, .. } = &mut *self.state.lock();
                match order.front().map(|&(_, since)| since + delay) {
                    None if *is_closed => return None,
                    Some(due_at)
                        if due_at <= Instant::now() || order.len() >= batch.min(capacity) || hurried > done =>
                    {
                        let names = order.drain(..batch.min(order.len())).map(|(name, _)| name);
                        let batch: Vec<(Bytes, Change<S>)> = names.filter_map(|it| waiting.remove_entry(&it)).collect();
                        *writing = batch.iter().map(|(name, (_, value))| (name.clone(), value.clone())).collect();
                        self.progress.notify_waiters();
                        return Some(batch.into_iter().unzip());
                    }
                    due_at => due_at.unwrap_or_else(|| Instant::now() + MAX_TIMEOUT),
                }
            };
            let _ = timeout_at(due_at.into(), self.work.notified()).await;
        }
    }
}

impl<S: WritableSource> Queue<S> {
    async fn drain(self: Arc<Self>, layers: Arc<Layers<S>>) {
        while let Some((names, changes)) = self.next_batch().await {
            let are_stored = self.store(&layers, &changes).await;
            let checks: Vec<_> = (0..names.len())
                .filter(|&at| !self.state.lock().waiting.contains_key(&names[at]))
                .map(|at| layers.reconcile(&names[at], Plain::encode(&changes[at].1).ok().filter(|_| are_stored[at])))
                .collect();
            join_all(checks).await;
            let mut state = self.state.lock();
            state.writing.clear();
            state.done += names.len() as u64;
            state.lost += are_stored.iter().filter(|&&is_stored| !is_stored).count() as u64;
            self.progress.notify_waiters();
        }
    }

    /// Returns for each change whether the source has it.
    async fn store(&self, layers: &Arc<Layers<S>>, changes: &[Change<S>]) -> Vec<bool> {
        let (start, mut backoff) = (Instant::now(), FIRST_BACKOFF);
        while !layers.try_store(changes).await {
            let Some(left) = self.options.retry_for.checked_sub(start.elapsed()) else {
                let mut are_stored = Vec::new();
                for change in changes.chunks(1) {
                    are_stored.push(layers.try_store(change).await);
                }
                return are_stored;
            };
            sleep(backoff.min(left)).await;
            backoff = (backoff * 2).min(MAX_BACKOFF);
        }
        vec![true; changes.len()]
    }
}

impl<S: WritableSource> Layers<S> {
    /// In a task of its own, so that a source that panics has merely failed.
    async fn try_store(self: &Arc<Self>, changes: &[Change<S>]) -> bool {
        let (layers, changes) = (self.clone(), changes.to_vec());
        let stored =
            tokio::spawn(async move { layers.source.store(&changes).await.map_err(|error| error.to_string()) });
        let stored = stored.await.unwrap_or_else(|panic| Err(panic.to_string()));
        stored.inspect_err(|error| tracing::warn!(error, "could not write behind to the source")).is_ok()
    }

    /// Deletes the key unless it has what the source was given. While the change waited, the key may have been evicted
    /// and loaded from the old source, or another process may have written the two in the other order.
    async fn reconcile(&self, name: &[u8], stored: Option<Plain>) {
        let Some(cluster) = self.client.unless_down(name).map(|it| it.with_local_reads(false)) else { return };
        if stored.is_none() || cluster.with_follower_reads(false).get_plain(name).await != Ok(stored) {
            let _ = cluster.del(name).await.inspect_err(|error| tracing::warn!(%error, "a cached value may be old"));
        }
    }
}
