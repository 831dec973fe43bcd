//! The circuit breaker, which lets loads go straight to the source while the cluster does not answer.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::{Error, Result};

/// The breaker opens after this many failures with no answer in between.
const FAILURES_TO_OPEN: u32 = 3;
const PROBE_INTERVAL: Duration = Duration::from_millis(500);

#[derive(Debug, Default)]
pub(crate) struct Breaker {
    failures: AtomicU32,
    last_probe: Mutex<Option<Instant>>,
}

impl Breaker {
    pub(crate) fn is_open(&self) -> bool {
        self.failures.load(Relaxed) >= FAILURES_TO_OPEN
    }

    /// Returns true at most once in each probe interval. The caller must then send the probe.
    pub(crate) fn claim_probe(&self) -> bool {
        let mut last_probe = self.last_probe.lock();
        let is_due = last_probe.is_none_or(|time| time.elapsed() >= PROBE_INTERVAL);
        if is_due {
            *last_probe = Some(Instant::now());
        }
        is_due
    }

    pub(crate) fn note<T>(&self, result: Result<T>) -> Result<T> {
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
