//! How a load avoids waiting for a cluster that is down.

use std::time::Duration;

use crate::args::Args;
use crate::{Client, Value};

/// A load waits for the cluster no longer than this, which outlasts a failover.
const MAX_CLUSTER_WAIT: Duration = Duration::from_secs(2);

impl Client {
    /// Returns the client that a load should use for this key, or `None` while the breaker is open. In that case a task
    /// probes the cluster now and then, so that no caller waits to find out whether it is back.
    pub(crate) fn unless_down(&self, key: &[u8]) -> Option<Self> {
        let (breaker, client) = (&self.shared.breaker, self.with_timeout(self.timeout.min(MAX_CLUSTER_WAIT)));
        if !breaker.is_open() {
            return Some(client);
        }
        if breaker.claim_probe() {
            let args = Args::repeatable("RETENTION").key(key);
            tokio::spawn(async move { client.shared.breaker.note::<Value>(client.call(args).await) });
        }
        None
    }
}
