//! The state and settings of a [`Client`]. The methods that send commands are in the modules that build on this one.

use std::sync::Arc;
use std::time::Duration;

use crate::breaker::Breaker;
use crate::counters::Counters;
use crate::flights::Flights;
use crate::local::Local;
use crate::topology::Topology;
use crate::{Ack, Codec};

pub(crate) const DEFAULT_TIMEOUT: Duration = Duration::from_secs(5);
pub(crate) const MAX_TIMEOUT: Duration = Duration::from_secs(365 * 24 * 3600);

/// A handle on a cluster. [`Client::connect`] makes one.
///
/// Clones share their connections and their local cache. The `with_*` methods return such a clone with one setting changed, which is cheap
/// enough to do for a single call:
///
/// ```no_run
/// # async fn example(cache: ringcache_client::Client) -> Result<(), ringcache_client::Error> {
/// let value = cache.with_timeout(std::time::Duration::from_millis(20)).get("key").await?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug)]
pub struct Client {
    pub(crate) topology: Arc<Topology>,
    pub(crate) shared: Arc<Shared>,
    pub(crate) codec: Arc<Codec>,
    pub(crate) timeout: Duration,
    pub(crate) database: u8,
    pub(crate) ack: Option<Ack>,
    pub(crate) follower_reads: bool,
    pub(crate) local_reads: bool,
}

#[derive(Debug)]
pub(crate) struct Shared {
    pub(crate) local: Arc<Local>,
    pub(crate) flights: Flights,
    pub(crate) breaker: Breaker,
    pub(crate) counters: Counters,
}

impl Client {
    /// Sets the deadline of each call, retries included. The default of five seconds outlasts a failover.
    #[must_use]
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        Self { timeout: timeout.min(MAX_TIMEOUT), ..self.clone() }
    }

    /// Selects a database. The default is 0. From 16 on a database is *whole*: its keys stay together on one node, so any
    /// of them can be used in one script or call, and they are not evicted.
    #[must_use]
    pub fn with_database(&self, database: u8) -> Self {
        Self { database, ..self.clone() }
    }

    /// Overrides the cluster's `ack` setting.
    #[must_use]
    pub fn with_ack(&self, ack: Ack) -> Self {
        Self { ack: Some(ack), ..self.clone() }
    }

    /// Spreads reads over each slot's primary and in-sync followers.
    ///
    /// A follower's answer **may be stale**, and may miss this client's own writes. `sync` reads always go to the
    /// primary.
    #[must_use]
    pub fn with_follower_reads(&self, enabled: bool) -> Self {
        Self { follower_reads: enabled, ..self.clone() }
    }

    /// With `false`, reads pass by the [local cache](crate#the-local-cache), as `sync` reads always do.
    #[must_use]
    pub fn with_local_reads(&self, enabled: bool) -> Self {
        Self { local_reads: enabled, ..self.clone() }
    }

    /// Changes how typed values are compressed, cut into chunks and encrypted.
    #[must_use]
    pub fn with_codec(&self, codec: Codec) -> Self {
        Self { codec: Arc::new(codec), ..self.clone() }
    }
}
