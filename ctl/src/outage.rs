//! Tells a failover, which long work should ride out, from a cluster that stays unreachable.

use std::time::{Duration, Instant};

use ringcache_client::Error as ClientError;

use crate::error::Error;
use crate::parse;

/// Covers the pauses between retries, which matter when the timeout is very short.
const MIN_QUIET: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, Debug, clap::Args)]
pub(crate) struct Patience {
    /// Give up once requests have kept going unanswered for this long
    // The default outlasts the grace period after which a slot with no copy left restarts empty, unless nodes persist.
    #[arg(long, value_name = "DURATION", default_value = "20s", value_parser = parse::duration)]
    patience: Duration,
}

/// A run of unanswered requests.
///
/// Answers do not end it, since some slots can be out of reach for good while others serve. Only a quiet spell does.
#[derive(Debug)]
pub(crate) struct Outage {
    patience: Duration,
    quiet: Duration,
    first_and_last: Option<(Instant, Instant)>,
}

impl Outage {
    /// While an outage lasts, callers that wait for it fail once in each `timeout`.
    pub(crate) fn new(Patience { patience }: Patience, timeout: Duration) -> Self {
        Self { patience, quiet: 2 * timeout + MIN_QUIET, first_and_last: None }
    }

    /// Notes an unanswered request, and fails if it is time to give up.
    pub(crate) fn note(&mut self, now: Instant, reason: &str) -> Result<(), Error> {
        let ongoing = self.first_and_last.filter(|&(_, last)| now - last <= self.quiet);
        let first = ongoing.map_or(now, |(first, _)| first);
        self.first_and_last = Some((first, now));
        if now - first < self.patience {
            return Ok(());
        }
        let patience = humantime::format_duration(self.patience);
        Err(Error::Unreachable(format!(
            "gave up after {patience} of failures: {reason}; check that the servers are up"
        )))
    }
}

/// Whether a call failed for want of a node, and not because one refused it.
pub(crate) fn is_unanswered(error: &ClientError) -> bool {
    matches!(error, ClientError::Unavailable(_) | ClientError::Timeout | ClientError::OutcomeUnknown(_))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn gives_up_at(failure_times_s: &[u64]) -> Option<u64> {
        let mut outage = Outage::new(Patience { patience: Duration::from_secs(20) }, Duration::from_secs(5));
        let start = Instant::now();
        failure_times_s.iter().copied().find(|&time| outage.note(start + Duration::from_secs(time), "down").is_err())
    }

    #[test]
    fn gives_up_on_failures_that_keep_coming() {
        assert_eq!(gives_up_at(&[0, 5, 10, 15, 20, 25]), Some(20));
    }

    #[test]
    fn a_quiet_spell_starts_the_count_again() {
        assert_eq!(gives_up_at(&[0, 5, 10, 15, 26, 31, 36, 41, 100]), None);
    }
}
