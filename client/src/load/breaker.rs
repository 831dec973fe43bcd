//! Spares loads the wait for a cluster that is down.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::args::Args;
use crate::{Client, Error, Result, Value};

/// In a row, with no answer in between.
const FAILURES_TO_OPEN: u32 = 3;
const PROBE_INTERVAL: Duration = Duration::from_millis(500);
/// A load waits for the cluster no longer than this, which outlasts a failover.
const PATIENCE: Duration = Duration::from_secs(2);

#[derive(Debug, Default)]
pub(crate) struct Breaker {
    failures: AtomicU32,
    last_probe: Mutex<Option<Instant>>,
}

impl Breaker {
    pub(crate) fn is_open(&self) -> bool {
        self.failures.load(Relaxed) >= FAILURES_TO_OPEN
    }

    pub(super) fn note<T>(&self, result: Result<T>) -> Result<T> {
        match &result {
            Err(error @ (Error::Unavailable(_) | Error::Timeout | Error::OutcomeUnknown(_))) => {
                let failures = self.failures.fetch_add(1, Relaxed) + 1;
                if failures == FAILURES_TO_OPEN {
                    tracing::warn!(%error, "the cluster does not answer, so loads go straight to the source");
                }
            }
            _ if self.failures.load(Relaxed) == 0 => {}
            _ if self.failures.swap(0, Relaxed) >= FAILURES_TO_OPEN => tracing::info!("the cluster answers again"),
            _ => {}
        }
        result
    }
}

impl Client {
    /// The client by which a load is to ask about this key, unless the breaker is open. Then it probes now and then,
    /// so that no caller waits to find out.
    pub(crate) fn unless_down(&self, key: &[u8]) -> Option<Self> {
        let (breaker, client) = (&self.shared.breaker, self.with_timeout(self.timeout.min(PATIENCE)));
        if !breaker.is_open() {
            return Some(client);
        }
        let mut last_probe = breaker.last_probe.lock();
        if last_probe.is_none_or(|time| time.elapsed() >= PROBE_INTERVAL) {
            *last_probe = Some(Instant::now());
            let args = Args::repeatable("RETENTION").key(key);
            tokio::spawn(async move { client.shared.breaker.note::<Value>(client.call(args).await) });
        }
        None
    }
}
