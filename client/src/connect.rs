use std::sync::Arc;
use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use crate::client::{DEFAULT_TIMEOUT, Shared};
use crate::dial::Dialer;
use crate::local::Local;
use crate::topology::Topology;
use crate::{Client, Error, Result, Tls};

/// The settings that all clones of a [`Client`] share.
///
/// ```no_run
/// # async fn example() -> Result<(), ringcache_client::Error> {
/// let options = ringcache_client::ConnectOptions::new().local_bytes(256 << 20);
/// let cache = options.connect(["127.0.0.1:7400"]).await?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct ConnectOptions {
    local_bytes: usize,
    local_max_age: Duration,
    spreads_hot_reads: bool,
    login: Option<Login>,
    tls: Option<Tls>,
}

/// An `authorization` header.
#[derive(Clone)]
struct Login(String);

impl std::fmt::Debug for Login {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_tuple("Login").finish_non_exhaustive()
    }
}

impl Default for ConnectOptions {
    fn default() -> Self {
        Self {
            local_bytes: 32 << 20,
            local_max_age: Duration::from_secs(1),
            spreads_hot_reads: false,
            login: None,
            tls: None,
        }
    }
}

impl ConnectOptions {
    /// The default options.
    pub fn new() -> Self {
        Self::default()
    }

    /// Logs in with the password of the nodes' `--password-file`.
    pub fn password(self, password: impl AsRef<[u8]>) -> Self {
        self.user("default", password)
    }

    /// Logs in as a user of the nodes' `--users-file`.
    pub fn user(self, name: &str, password: impl AsRef<[u8]>) -> Self {
        let pair = BASE64_STANDARD.encode([name.as_bytes(), b":", password.as_ref()].concat());
        Self { login: Some(Login(format!("Basic {pair}"))), ..self }
    }

    /// Uses TLS on every connection.
    pub fn tls(self, tls: Tls) -> Self {
        Self { tls: Some(tls), ..self }
    }

    pub(crate) fn dialer(&self) -> Dialer {
        let dialer = Dialer::default();
        dialer.set(self.login.clone().map(|login| login.0), self.tls.clone());
        dialer
    }

    /// The size of the [local cache](crate#the-local-cache): 32 MiB by default, and zero for none. It keeps no value
    /// above a sixteenth of this.
    pub fn local_bytes(self, local_bytes: usize) -> Self {
        Self { local_bytes, ..self }
    }

    /// How long a local copy is trusted before it must have been read again, and so how stale one can be if its
    /// invalidation is lost. One second by default, and from 10 ms to an hour.
    pub fn local_max_age(self, age: Duration) -> Self {
        Self { local_max_age: age.clamp(Duration::from_millis(10), Duration::from_secs(3600)), ..self }
    }

    /// Spreads the reads of a hot key that has no local copy over its primary and followers. Their answers
    /// [may be stale](Client::with_follower_reads).
    pub fn spread_hot_reads(self, spreads_hot_reads: bool) -> Self {
        Self { spreads_hot_reads, ..self }
    }

    /// As [`Client::connect`], with these options.
    pub async fn connect(self, seeds: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Client> {
        let seeds: Vec<String> = seeds.into_iter().map(|seed| checked_address(seed.as_ref())).collect::<Result<_>>()?;
        if seeds.is_empty() {
            return Err(Error::InvalidAddress("give at least one seed, as HOST:PORT".into()));
        }
        let local = Arc::new(Local::new(self.local_bytes, self.local_max_age, self.spreads_hot_reads));
        let topology = Topology::connect(seeds, self.dialer(), local.clone()).await?;
        let (flights, breaker, counters) = Default::default();
        Ok(Client {
            topology,
            shared: Arc::new(Shared { local, flights, breaker, counters }),
            codec: Arc::default(),
            timeout: DEFAULT_TIMEOUT,
            database: 0,
            ack: None,
            follower_reads: false,
            local_reads: true,
        })
    }
}

impl Client {
    /// Connects through the first of these `HOST:PORT` gRPC addresses that answers, and learns the rest of the cluster.
    ///
    /// A seed that is up but has not joined a cluster yet is given five seconds to do so. Needs a tokio runtime.
    pub async fn connect(seeds: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Self> {
        ConnectOptions::new().connect(seeds).await
    }
}

/// The address without spaces around it, if it has a host and a port.
pub fn checked_address(seed: &str) -> Result<String> {
    let seed = seed.trim();
    match seed.rsplit_once(':') {
        Some((host, port)) if !host.is_empty() && !host.contains(['/', ' ', ',']) && port.parse::<u16>().is_ok() => {
            Ok(seed.to_owned())
        }
        _ => Err(Error::InvalidAddress(format!("{seed:?} is not of the form HOST:PORT, such as 127.0.0.1:7400"))),
    }
}
