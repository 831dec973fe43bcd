//! The right to load one key: this process's flight, and the cluster's lease.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use serde::Serialize;
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use crate::args::Args;
use crate::codec::plain::Plain;
use crate::flights::{Flight, Outcome};
use crate::{CacheOptions, Client, Result};

/// Dropping it lets another caller take over.
pub(crate) struct Claim {
    client: Client,
    key: Bytes,
    options: CacheOptions,
    flight: Option<Arc<Flight>>,
    /// The lease's. `None` if the cluster gave none, and so nothing will be stored.
    token: Option<i64>,
    since: Instant,
    _keeper: AbortOnDropHandle<()>,
}

impl Claim {
    pub(super) fn new(
        client: &Client,
        key: Bytes,
        options: &CacheOptions,
        flight: Option<Flight>,
        token: Option<i64>,
    ) -> Self {
        let (client, flight) = (client.clone(), flight.map(Arc::new));
        let CacheOptions { lease, max_load_time, .. } = *options;
        let renewal = token.map(|token| Args::repeatable("LEASE.RENEW").key(&key).number(token).millis(lease));
        let (renewer, own_flight) = (client.clone(), flight.clone());
        let keeper = tokio::spawn(async move {
            let until_void = async {
                let Some(renewal) = renewal else { return std::future::pending().await };
                sleep(lease / 3).await;
                while renewer.query(renewal.clone()).await != Ok(false) {
                    sleep(lease / 3).await;
                }
            };
            let _ = timeout(max_load_time, until_void).await;
            own_flight.inspect(|flight| flight.end(Outcome::Abandoned));
        });
        let (options, since) = (options.clone(), Instant::now());
        Self { client, key, options, flight, token, since, _keeper: AbortOnDropHandle::new(keeper) }
    }

    /// Takes the lease of a key that has just been deleted, if nobody was quicker.
    pub(crate) async fn for_write(client: &Client, key: Bytes, options: &CacheOptions) -> Result<Self> {
        let (_, _, token): (crate::Value, i64, i64) =
            client.query(lease_args("LEASE.GET", &key, options).word("QUIET")).await?;
        Ok(Self::new(client, key, options, None, (token != 0).then_some(token)))
    }

    /// Stores and shares what a loader has returned. A cache that fails to is no reason to fail the caller.
    pub(super) fn land<T: Serialize>(mut self, value: &T) -> impl Future<Output = ()> + Send + use<T> {
        let plain = Plain::encode(value);
        async move {
            let Ok(plain) = plain.inspect_err(|error| tracing::warn!(%error, "a loaded value is not cached")) else {
                return;
            };
            self.client.shared.counters.source.count(plain.is_found());
            let (had_lease, sent_at) = (self.token.is_some(), Instant::now());
            let stored = self.fill(&plain).await.inspect_err(|error| tracing::debug!(%error, "a value is not cached"));
            // With a void lease, all that is known is that the source was read after the claim.
            let as_of = if stored == Ok(false) && had_lease { self.since } else { sent_at };
            self.flight.as_ref().inspect(|flight| flight.end(Outcome::Loaded { plain, as_of }));
        }
    }

    pub(super) fn fail(self) {
        self.client.shared.counters.source.errors.add_one();
        self.flight.as_ref().inspect(|flight| flight.end(Outcome::Failed));
    }

    /// Returns false if there is no lease, or something has voided it.
    pub(crate) async fn fill(&mut self, plain: &Plain) -> Result<bool> {
        let Some(token) = self.token else { return Ok(false) };
        let ttl = self.options.stored_ttl(plain);
        let stored = self.client.pack(&self.key, plain, ttl, &self.options.tags).await?;
        let args = Args::write("LEASE.FILL").key(&self.key).number(token).data(stored).millis(ttl);
        self.client.query(args).await.inspect(|_| self.token = None)
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.flight.as_ref().inspect(|flight| flight.end(Outcome::Abandoned));
        if let Some(token) = self.token {
            self.client.send_later(Args::repeatable("LEASE.RELEASE").key(&self.key).number(token));
        }
    }
}

pub(super) fn lease_args(name: &'static str, key: &[u8], options: &CacheOptions) -> Args {
    Args::repeatable(name).key(key).millis(options.lease).tags(&options.tags)
}
