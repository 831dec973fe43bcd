use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use ringcache_proto::slot_of;
use ringcache_proto::v1::{self, Command, ErrorCode, Routing};
use tokio::time::{Instant, sleep_until, timeout_at};

use crate::args::Args;
use crate::link::Link;
use crate::topology::Topology;
use crate::{Ack, Error, Result, Value};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_TIMEOUT: Duration = Duration::from_secs(365 * 24 * 3600);
const MAX_BACKOFF: Duration = Duration::from_millis(50);
/// A node closes a stream that brings a larger message, and other calls would fail with this one.
const MAX_COMMAND_BYTES: usize = 128 << 20;

/// A handle on a cluster.
///
/// Clones share their connections. The `with_*` methods return such a clone with one setting changed, which is cheap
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
    topology: Arc<Topology>,
    timeout: Duration,
    database: u8,
    ack: Option<Ack>,
    follower_reads: bool,
}

impl Client {
    /// Connects through the first of these `HOST:PORT` gRPC addresses that answers, and learns the rest of the cluster.
    ///
    /// A seed that is up but has not joined a cluster yet is given five seconds to do so. Needs a tokio runtime.
    pub async fn connect(seeds: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Self> {
        let seeds: Vec<String> = seeds.into_iter().map(|seed| checked_address(seed.as_ref())).collect::<Result<_>>()?;
        if seeds.is_empty() {
            return Err(Error::InvalidAddress("give at least one seed, as HOST:PORT".into()));
        }
        let topology = Topology::connect(seeds).await?;
        Ok(Self { topology, timeout: DEFAULT_TIMEOUT, database: 0, ack: None, follower_reads: false })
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

    /// Runs any command, given as its name and arguments. The node that receives it forwards it where needed.
    ///
    /// The client cannot tell whether the command writes, so it retries only when it certainly did not run.
    pub async fn execute(&self, command: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Result<Value> {
        let words: Vec<Bytes> = command.into_iter().map(|word| Bytes::copy_from_slice(word.as_ref())).collect();
        // Nearly every command has its key first, so this guess usually saves the forwarding.
        let slot = words.get(1).map(|key| slot_of(key));
        self.call_routed(Args { words, slot, is_read: false }, Routing::Forward).await
    }

    pub(crate) async fn call(&self, args: Args) -> Result<Value> {
        let routing = match args.slot {
            None => Routing::Forward,
            Some(_) if args.is_read && self.follower_reads && self.ack != Some(Ack::Sync) => Routing::Follower,
            Some(_) => Routing::Direct,
        };
        self.call_routed(args, routing).await
    }

    async fn call_routed(&self, args: Args, routing: Routing) -> Result<Value> {
        let bytes: usize = args.words.iter().map(|word| word.len() + 8).sum();
        if bytes > MAX_COMMAND_BYTES {
            return Err(Error::Rejected(format!("ERR a request of {bytes} bytes is over the limit of 128 MiB")));
        }
        let deadline = Instant::now() + self.timeout;
        let mut backoff = Duration::ZERO;
        let mut redirect: Option<Arc<Link>> = None;
        loop {
            let obstacle = match redirect.take().or_else(|| self.choose_link(args.slot, routing)) {
                None => "the slot's primary is down".to_owned(),
                Some(link) => {
                    let reply = attempt(&link, self.command(&args, routing), deadline).await;
                    // Calls with short deadlines never leave a link stalled for long enough to be noticed.
                    let reply = reply.inspect_err(|_| self.topology.doubt())?;
                    match reply.as_error() {
                        Some(error) if can_retry(error, args.is_read) => {
                            redirect = (!error.moved_to.is_empty()).then(|| self.topology.link_to(&error.moved_to));
                            error.message.clone()
                        }
                        _ => return Value::from_wire(reply),
                    }
                }
            };
            self.topology.doubt();
            if Instant::now() + backoff >= deadline {
                return Err(Error::Unavailable(obstacle));
            }
            if !backoff.is_zero() {
                sleep_until(Instant::now() + backoff).await;
            }
            backoff = (backoff * 2).clamp(Duration::from_millis(2), MAX_BACKOFF);
        }
    }

    fn choose_link(&self, slot: Option<u16>, routing: Routing) -> Option<Arc<Link>> {
        match (slot, routing) {
            (Some(slot), Routing::Follower) => self.topology.any_copy(slot),
            (Some(_), Routing::Forward) => self.topology.primary(slot).or_else(|| self.topology.primary(None)),
            _ => self.topology.primary(slot),
        }
    }

    fn command(&self, args: &Args, routing: Routing) -> Command {
        let ack = match self.ack {
            None => v1::Ack::Unspecified,
            Some(Ack::Async) => v1::Ack::Async,
            Some(Ack::Sync) => v1::Ack::Sync,
        };
        let (database, routing, ack) = (self.database.into(), routing.into(), ack.into());
        Command { args: args.words.clone(), database, routing, ack, ..Default::default() }
    }
}

async fn attempt(link: &Link, command: Command, deadline: Instant) -> Result<v1::Value> {
    let not_sent = || Error::Unavailable(format!("could not send to {} before the deadline", link.address()));
    let mut pending = timeout_at(deadline, link.send(command)).await.map_err(|_| not_sent())?;
    match timeout_at(deadline, &mut pending).await {
        Ok(reply) => Ok(reply),
        Err(_) if link.withdraw(pending) => Err(not_sent()),
        Err(_) => Err(Error::Timeout),
    }
}

fn can_retry(error: &v1::Error, is_read: bool) -> bool {
    match ErrorCode::try_from(error.code) {
        Ok(ErrorCode::Moved | ErrorCode::Unavailable) => true,
        Ok(ErrorCode::OutcomeUnknown) => is_read,
        _ => false,
    }
}

fn checked_address(seed: &str) -> Result<String> {
    let seed = seed.trim();
    match seed.rsplit_once(':') {
        Some((host, port)) if !host.is_empty() && !host.contains(['/', ' ', ',']) && port.parse::<u16>().is_ok() => {
            Ok(seed.to_owned())
        }
        _ => Err(Error::InvalidAddress(format!("{seed:?} is not of the form HOST:PORT, such as 127.0.0.1:7400"))),
    }
}
