//! One call from start to end: choosing a node, and trying again while that is safe.

use std::sync::Arc;
use std::time::Duration;

use ringcache_proto::v1::{self, Command, ErrorCode, Routing};
use tokio::time::{Instant, sleep, timeout_at};

use crate::args::Args;
use crate::client::DEFAULT_TIMEOUT;
use crate::decode::Decode;
use crate::link::{Link, Pending, failure};
use crate::{Ack, Client, Error, Result, Value};

const MAX_BACKOFF: Duration = Duration::from_millis(50);
/// A node closes a stream that brings a message well over this and its own limit, and other calls would fail too.
const SAFE_COMMAND_BYTES: u64 = 128 << 20;

impl Client {
    pub(crate) async fn call(&self, args: Args) -> Result<Value> {
        let from_follower = args.is_read && args.from_follower.unwrap_or(self.follower_reads);
        let routing = match args.slot {
            None => Routing::Forward,
            Some(_) if from_follower && self.ack != Some(Ack::Sync) => Routing::Follower,
            Some(_) => Routing::Direct,
        };
        Call::new(self, args, routing).run().await
    }

    pub(crate) async fn query<T: Decode>(&self, args: Args) -> Result<T> {
        self.call(args).await?.decode()
    }

    /// For what is being dropped. Without a runtime, it is not sent.
    pub(crate) fn send_later(&self, args: Args) {
        if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            let client = self.clone();
            runtime.spawn(async move { client.call(args).await });
        }
    }

    /// As `query`, but an empty batch does nothing and comes to nothing.
    pub(crate) async fn query_batch<T: Decode + Default>(&self, args: Args) -> Result<T> {
        if args.is_empty_batch { Ok(T::default()) } else { self.query(args).await }
    }
}

pub(crate) struct Call<'a> {
    client: &'a Client,
    args: Args,
    routing: Routing,
    start: Instant,
    deadline: Instant,
    /// It was waiting on a node that failed, so it can no longer claim that it did not run.
    was_cut_off: bool,
}

/// However a write ends, this client's next read must not come from an older copy.
impl Drop for Call<'_> {
    fn drop(&mut self) {
        if !self.args.is_read {
            self.client.shared.local.note_write(self.client.database, &self.args.words);
        }
    }
}

impl<'a> Call<'a> {
    pub(crate) fn new(client: &'a Client, args: Args, routing: Routing) -> Self {
        let start = Instant::now();
        let deadline = start + client.timeout + args.wait.map_or(Duration::ZERO, |wait| wait.time);
        Self { client, args, routing, start, deadline, was_cut_off: false }
    }

    pub(crate) async fn run(mut self) -> Result<Value> {
        let topology = &self.client.topology;
        let bytes: u64 = self.args.words.iter().map(|word| word.len() as u64 + 8).sum();
        if bytes > SAFE_COMMAND_BYTES && bytes > topology.max_request_bytes() {
            let limit = ringcache_proto::size::format(topology.max_request_bytes());
            return Err(Error::Rejected(format!("ERR the request is over the limit of {limit} (max-request-size)")));
        }
        let mut backoff = Duration::ZERO;
        let mut redirect: Option<Arc<Link>> = None;
        loop {
            let obstacle = match redirect.take().or_else(|| self.choose_link()) {
                None => "the slot's primary is down".to_owned(),
                Some(link) => {
                    let reply = match self.args.wait {
                        None => self.attempt(&link).await,
                        // Boxed, so that its large state is not part of every other call's future.
                        Some(_) => Box::pin(self.attempt_blocking(&link)).await,
                    };
                    // Calls with short deadlines never leave a link stalled for long enough to be noticed.
                    let reply = reply.inspect_err(|_| topology.doubt())?;
                    match reply.as_error() {
                        Some(error) if self.can_retry(error) => {
                            redirect = (!error.moved_to.is_empty()).then(|| topology.link_to(&error.moved_to));
                            error.message.clone()
                        }
                        _ => return Value::from_wire(reply),
                    }
                }
            };
            topology.doubt();
            if Instant::now() + backoff >= self.deadline {
                return Err(if self.was_cut_off {
                    Error::OutcomeUnknown(obstacle)
                } else {
                    Error::Unavailable(obstacle)
                });
            }
            if !backoff.is_zero() {
                sleep(backoff).await;
            }
            backoff = (backoff * 2).clamp(Duration::from_millis(2), MAX_BACKOFF);
            if let Some(wait) = self.args.wait {
                wait.shorten(&mut self.args.words, self.start.elapsed());
            }
        }
    }

    fn slot(&self) -> Option<u16> {
        self.client.topology.home_of(self.client.database).or(self.args.slot)
    }

    fn choose_link(&self) -> Option<Arc<Link>> {
        let (topology, slot) = (&self.client.topology, self.slot());
        match (slot, self.routing) {
            (Some(slot), Routing::Follower) => topology.any_copy(slot),
            (Some(_), Routing::Forward) => topology.primary(slot).or_else(|| topology.primary(None)),
            _ => topology.primary(slot),
        }
    }

    fn command(&self) -> Command {
        let ack = match self.client.ack {
            None => v1::Ack::Unspecified,
            Some(Ack::Async) => v1::Ack::Async,
            Some(Ack::Sync) => v1::Ack::Sync,
        };
        let (database, routing, ack) = (self.client.database.into(), self.routing.into(), ack.into());
        Command {
            args: self.args.words.clone(),
            database,
            routing,
            ack,
            track: self.args.track,
            knows_whole_databases: true,
            ..Default::default()
        }
    }

    async fn attempt(&self, link: &Link) -> Result<v1::Value> {
        let mut pending: Option<Pending> = None;
        let exchange = async { pending.insert(link.send(self.command()).await).await };
        match timeout_at(self.deadline, exchange).await {
            Ok(reply) => Ok(reply),
            Err(_) if pending.is_some_and(|pending| !link.withdraw(pending)) => Err(Error::Timeout),
            Err(_) => Err(Error::Unavailable(format!("could not send to {} before the deadline", link.address()))),
        }
    }

    /// A wait that loses its node starts again if the slot fails over, although it may have popped in the node's last
    /// moment: no caller could get that element any more. If only the connection failed, the caller is told.
    async fn attempt_blocking(&mut self, link: &Link) -> Result<v1::Value> {
        let reason = match timeout_at(self.deadline, link.blocking().execute(link.address(), self.command())).await {
            Ok(Ok(reply)) => return Ok(reply),
            Ok(Err(reason)) if self.args.reports_cut_off => return Err(Error::OutcomeUnknown(reason)),
            Ok(Err(reason)) => reason,
            Err(_) => return Err(Error::Timeout),
        };
        self.was_cut_off = true;
        let patience = self.deadline.min(Instant::now() + self.client.timeout.max(DEFAULT_TIMEOUT));
        match timeout_at(patience, self.client.topology.deposed(link, self.slot())).await {
            Ok(()) => Ok(failure(ErrorCode::Unavailable, &reason)),
            Err(_) => Err(Error::OutcomeUnknown(reason)),
        }
    }

    fn can_retry(&self, error: &v1::Error) -> bool {
        match ErrorCode::try_from(error.code) {
            Ok(ErrorCode::Moved | ErrorCode::Unavailable) => true,
            Ok(ErrorCode::OutcomeUnknown) => self.args.is_read,
            _ => false,
        }
    }
}
