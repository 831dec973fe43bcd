use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use ringcache_proto::slot_of;
use ringcache_proto::v1::Routing;

use crate::args::Args;
use crate::blocking::Wait;
use crate::call::Call;
use crate::load::{Breaker, Flights};
use crate::local::Local;
use crate::stats::Counters;
use crate::topology::Topology;
use crate::{Ack, Codec, ConnectOptions, Error, Result, Value};

pub(crate) const DEFAULT_TIMEOUT: Duration = Duration::from_secs(5);
pub(crate) const MAX_TIMEOUT: Duration = Duration::from_secs(365 * 24 * 3600);

/// A handle on a cluster.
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
    /// Connects through the first of these `HOST:PORT` gRPC addresses that answers, and learns the rest of the cluster.
    ///
    /// A seed that is up but has not joined a cluster yet is given five seconds to do so. Needs a tokio runtime.
    pub async fn connect(seeds: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Self> {
        ConnectOptions::new().connect(seeds).await
    }

    /// Sets the deadline of each call, retries included. The default of five seconds outlasts a failover.
    #[must_use]
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        Self { timeout: timeout.min(MAX_TIMEOUT), ..self.clone() }
    }

    /// Selects a database, from 0 (the default) to 15.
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

    /// Runs any command, given as its name and arguments. The node that receives it forwards it where needed.
    ///
    /// The client cannot tell whether the command writes, so it retries only when it certainly did not run. It does
    /// know the blocking commands, which [wait](crate#waiting) as the typed ones do, and those that run a script.
    pub async fn execute(&self, command: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Result<Value> {
        let words: Vec<Bytes> = command.into_iter().map(|word| Bytes::copy_from_slice(word.as_ref())).collect();
        let name: Vec<u8> = words.first().map(|name| name.to_ascii_uppercase()).unwrap_or_default();
        let is_script = matches!(&*name, b"EVAL" | b"EVALSHA" | b"EVAL_RO" | b"EVALSHA_RO");
        // Nearly every other command has its key first, so this guess usually saves the forwarding.
        let first_key = if is_script || matches!(&*name, b"BLMPOP" | b"BZMPOP") { 3 } else { 1 };
        let slot = words.get(first_key).map(|key| slot_of(key));
        let args = Args { wait: Wait::of(&words), words, slot, ..Args::default() };
        let result = Call::new(self, args, Routing::Forward).run().await;
        if is_script { result.map_err(Error::in_script) } else { result }
    }
}
