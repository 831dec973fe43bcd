//! Finds a key's value, or else whose turn it is to load it.

use std::time::{Duration, Instant};

use bytes::Bytes;
use serde::de::DeserializeOwned;
use tokio::time::timeout_at;

use super::claim::{Claim, lease_args};
use crate::cache_options::{Age, MIN_TTL};
use crate::codec::plain::Plain;
use crate::flights::{Flight, Outcome, Role};
use crate::local::{Lookup, Name};
use crate::{CacheOptions, Client, Result, Ttl};

/// A wait is begun again after this long, so that a cluster that has gone is noticed.
const MAX_WAIT: Duration = Duration::from_secs(5);
/// More than any TTL, and than none.
const ANY_TTL: Duration = Duration::from_millis(i64::MAX as u64);

/// The value, its TTL, and a token or zero.
type LeaseReply = (Option<Bytes>, Option<Ttl>, i64);

pub(crate) enum Turn<T> {
    Ready(T),
    /// Another caller is loading it, and this one was not to wait.
    Busy,
    Load(Box<Claim>, Option<Old<T>>),
}

pub(crate) struct Old<T> {
    pub(crate) value: T,
    /// Whether it may be returned before the source has been tried.
    pub(crate) is_usable: bool,
}

/// One caller's search for a key that is not simply fresh.
struct Search<'a, T> {
    /// `None` if the cluster is of no use to it.
    cluster: Option<Client>,
    client: &'a Client,
    name: Name,
    options: &'a CacheOptions,
    waits: bool,
    started: Instant,
    old: Option<Old<T>>,
    /// A value with no more than this TTL is to be replaced, as is a missing one.
    replace_within: Option<Duration>,
}

impl Client {
    pub(super) async fn turn<T: DeserializeOwned>(&self, key: &[u8], options: &CacheOptions, waits: bool) -> Turn<T> {
        let started = Instant::now();
        let found = match self.read_local(key).await {
            Lookup::Hit(found) => Some(found),
            Lookup::Miss { is_hot } => match self.unless_down(key) {
                Some(cluster) => self.shared.breaker.note(cluster.read_remote_with_ttl(key, is_hot).await).ok(),
                None => None,
            },
        };
        let is_reachable = found.is_some();
        let (mut old, mut replace_within) = (None, Some(options.unusable_within()).filter(|it| !it.is_zero()));
        if let Some(Some((stored, ttl))) = found {
            let read = self.read_stored::<T>(key, stored).await;
            (old, replace_within) = match (read, ttl) {
                (Some((plain, value)), Ttl::Expires(left)) if plain.is_found() => match options.age(left) {
                    Age::Fresh => return Turn::Ready(value),
                    Age::Due(within) => (Some(Old { value, is_usable: true }), Some(within)),
                    Age::Stale(within) => (Some(Old { value, is_usable: false }), Some(within)),
                },
                (Some(_), Ttl::Expires(left)) if left <= MIN_TTL => (None, Some(MIN_TTL)),
                (Some((_, value)), _) => return Turn::Ready(value),
                (None, Ttl::Expires(left)) => (None, Some(left)),
                (None, _) => (None, Some(ANY_TTL)),
            };
        }
        let (cluster, name) =
            (self.unless_down(key).filter(|_| is_reachable), Name(self.database, key.to_vec().into()));
        Box::pin(Search { cluster, client: self, name, options, waits, started, old, replace_within }.run()).await
    }

    /// What cannot be read is as good as missing, whether its type, its key or one of its chunks has gone.
    async fn read_stored<T: DeserializeOwned>(&self, key: &[u8], stored: Bytes) -> Option<(Plain, T)> {
        let plain = self.unpack(key, stored).await.transpose()?;
        let read = plain.and_then(|plain| plain.decode().map(|value| (plain, value)));
        read.inspect_err(|error| tracing::debug!(%error, "a cached value is loaded again")).ok()
    }
}

impl<T: DeserializeOwned> Search<'_, T> {
    async fn run(mut self) -> Turn<T> {
        if self.old.is_none()
            && let (Some(filter), Some(_)) = (&self.options.guard, &self.cluster)
            && filter.rules_out(&self.name.1).await
            && let Ok(nothing) = Plain(None).decode()
        {
            return Turn::Ready(nothing);
        }
        let shared = &self.client.shared;
        loop {
            let outcome = match shared.flights.join(&self.name) {
                Role::Loader(flight) => return self.lead(flight).await,
                Role::Waiter(outcome) => outcome,
            };
            if let Some(turn) = self.instead_of_waiting() {
                return turn;
            }
            match timeout_at(self.deadline().into(), outcome.wait()).await {
                Ok(Outcome::Loaded { plain, as_of }) if *as_of >= self.started => {
                    if let Ok(value) = plain.decode() {
                        shared.counters.coalesced.add_one();
                        return Turn::Ready(value);
                    }
                }
                Ok(Outcome::Failed) => {
                    if let Some(old) = self.old.take() {
                        return Turn::Ready(old.value);
                    }
                }
                Ok(_) => {}
                Err(_) => return self.load(None, None),
            }
        }
    }

    /// Deals with the cluster on behalf of all this process's callers.
    async fn lead(mut self, flight: Flight) -> Turn<T> {
        let mut wait: Option<Duration> = None;
        while let Some(cluster) = self.cluster.clone() {
            let (args, as_of) = (self.lease_args(wait), Instant::now());
            let reply: Result<Option<LeaseReply>> = cluster.query(args).await;
            let (stored, ttl) = match cluster.shared.breaker.note(reply) {
                Ok(Some((stored, ttl, token))) => {
                    // A value that has been deleted must not be served as merely stale.
                    self.old.take_if(|_| stored.is_none());
                    if token != 0 {
                        return self.load(Some(flight), Some(token));
                    }
                    (stored, ttl)
                }
                Ok(None) => (None, None),
                Err(error) => {
                    tracing::debug!(%error, "loading without a lease");
                    break;
                }
            };
            let left = if let Some(Ttl::Expires(left)) = ttl { left } else { ANY_TTL };
            if let Some(stored) = stored.filter(|_| self.replace_within.is_none_or(|within| left > within)) {
                let Some((plain, value)) = cluster.read_stored(&self.name.1, stored).await else {
                    self.replace_within = Some(ANY_TTL);
                    continue;
                };
                cluster.shared.counters.coalesced.add_one();
                flight.end(Outcome::Loaded { plain, as_of });
                return Turn::Ready(value);
            }
            if let Some(turn) = self.instead_of_waiting() {
                return turn;
            }
            wait = self.deadline().checked_duration_since(Instant::now()).map(|left| left.min(MAX_WAIT));
            self.cluster.take_if(|_| wait.is_none());
        }
        self.load(Some(flight), None)
    }

    fn lease_args(&self, wait: Option<Duration>) -> crate::args::Args {
        let args = lease_args(if wait.is_some() { "LEASE.WAIT" } else { "LEASE.GET" }, &self.name.1, self.options);
        let args = self.replace_within.into_iter().fold(args, |args, ttl| args.word("REFRESH").number(ttl.as_millis()));
        match wait {
            Some(time) => args.wait(time),
            None => args.word("QUIET"),
        }
    }

    fn instead_of_waiting(&mut self) -> Option<Turn<T>> {
        let usable = self.old.take_if(|old| old.is_usable).map(|old| Turn::Ready(old.value));
        usable.or((!self.waits).then_some(Turn::Busy))
    }

    fn deadline(&self) -> Instant {
        self.started + 3 * self.options.max_load_time
    }

    fn load(self, flight: Option<Flight>, token: Option<i64>) -> Turn<T> {
        let client = self.cluster.as_ref().unwrap_or(self.client);
        Turn::Load(Box::new(Claim::new(client, self.name.1.clone(), self.options, flight, token)), self.old)
    }
}
