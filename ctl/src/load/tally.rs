//! What came of the requests.

use std::time::Duration;

use hdrhistogram::Histogram;

use crate::error::{Error, Result};
use crate::output::count;

/// What came of one round trip. Operations that it does not count as succeeded have failed.
#[derive(Debug, Default)]
pub(super) struct Replies {
    pub(super) hits: u64,
    pub(super) misses: u64,
    pub(super) writes: u64,
    /// The first error that the server gave.
    pub(super) refusal: Option<String>,
    /// Why some operations got no reply.
    pub(super) silence: Option<String>,
}

/// What came of a run.
#[derive(Debug)]
pub(crate) struct Tally {
    pub(crate) hits: u64,
    pub(crate) misses: u64,
    /// Among the hits and misses.
    pub(crate) local_hits: u64,
    pub(crate) writes: u64,
    pub(crate) errors: u64,
    pub(crate) latency_ns: Histogram<u64>,
    pub(crate) elapsed: Duration,
    first_error: Option<String>,
    pub(super) gave_up: Option<Error>,
}

impl Default for Tally {
    fn default() -> Self {
        let hour_ns = 3600 * 1_000_000_000;
        let latency_ns = Histogram::new_with_max(hour_ns, 3).expect("the bounds are valid");
        let elapsed = Duration::ZERO;
        Self {
            hits: 0,
            misses: 0,
            local_hits: 0,
            writes: 0,
            errors: 0,
            latency_ns,
            elapsed,
            first_error: None,
            gave_up: None,
        }
    }
}

impl Tally {
    /// How many requests succeeded.
    pub(crate) fn operations(&self) -> u64 {
        self.hits + self.misses + self.writes
    }

    /// An error unless every request succeeded.
    pub(crate) fn verdict(self) -> Result<()> {
        let (operations, errors) = (self.operations(), count(self.errors));
        match (self.gave_up, self.first_error) {
            (Some(error), _) => Err(error),
            (None, None) => Ok(()),
            (None, Some(first)) if operations == 0 => Err(Error::Refused(format!("every request failed: {first}"))),
            (None, Some(first)) => Err(Error::Failed(format!("{errors} requests failed, the first with: {first}"))),
        }
    }

    pub(super) fn record(&mut self, sent: u64, replies: Replies, latency: Duration) {
        let succeeded = replies.hits + replies.misses + replies.writes;
        self.hits += replies.hits;
        self.misses += replies.misses;
        self.writes += replies.writes;
        self.errors += sent - succeeded;
        if succeeded > 0 {
            self.latency_ns.saturating_record_n(latency.as_nanos() as u64, succeeded);
        }
        if self.first_error.is_none() {
            self.first_error = replies.refusal.or(replies.silence);
        }
    }

    /// Joins the tallies of threads that ran side by side.
    pub(super) fn merge(self, other: Self) -> Self {
        Self {
            hits: self.hits + other.hits,
            misses: self.misses + other.misses,
            local_hits: self.local_hits + other.local_hits,
            writes: self.writes + other.writes,
            errors: self.errors + other.errors,
            latency_ns: self.latency_ns + other.latency_ns,
            elapsed: self.elapsed.max(other.elapsed),
            first_error: self.first_error.or(other.first_error),
            gave_up: self.gave_up.or(other.gave_up),
        }
    }
}
