//! The ways to put a `sync` request to the cluster.

use std::sync::Arc;
use std::time::Duration;

use ringcache_client::internal::Link;
use ringcache_client::{Bytes, Client, Error, SetOptions};
use ringcache_proto::v1::value::Kind;
use ringcache_proto::v1::{Ack, Command, ErrorCode, Routing};
use tokio::time::timeout;

use crate::model::{ABSENT, Outcome, Request};

/// Short, so that a paused node wakes to requests that were made after its successor took over.
const FIXED_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub(crate) enum Caller {
    /// Follows the slot map.
    Sdk(Client),
    /// Asks one node whatever happens, as a client with an old map would.
    Fixed { name: String, link: Arc<Link> },
}

impl Caller {
    pub(crate) fn name(&self) -> &str {
        match self {
            Self::Sdk(_) => "SDK",
            Self::Fixed { name, .. } => name,
        }
    }

    /// `None` if the cluster says that the request did not run. Should it have run, its value will fit no history.
    pub(crate) async fn call(&self, key: &str, request: Request, routing: Routing) -> Option<Outcome> {
        match self {
            Self::Fixed { link, .. } => call_node(link, key, request, routing).await,
            Self::Sdk(client) => match call_sdk(client, key, request).await {
                Ok(outcome) => Some(outcome),
                Err(Error::Unavailable(_)) => None,
                Err(Error::Timeout | Error::OutcomeUnknown(_)) => Some(Outcome::Unknown),
                Err(error) => panic!("{request:?} on {key}: {error}"),
            },
        }
    }
}

async fn call_sdk(client: &Client, key: &str, request: Request) -> Result<Outcome, Error> {
    match request {
        Request::Read => client.get(key).await.map(found),
        Request::Write(new) => client.set(key, new.to_string()).await.map(|()| Outcome::Written),
        Request::Swap { expected, new } => {
            let condition = match expected {
                ABSENT => SetOptions::new().if_absent(),
                _ => SetOptions::new().if_equal(expected.to_string()),
            };
            client.get_set(key, new.to_string(), condition).await.map(found)
        }
        Request::Increment => client.incr(key).await.map(|sum| Outcome::Found(sum - 1)),
    }
}

async fn call_node(link: &Link, key: &str, request: Request, routing: Routing) -> Option<Outcome> {
    let line = match request {
        Request::Read => format!("GET {key}"),
        Request::Write(new) => format!("SET {key} {new}"),
        Request::Swap { expected: ABSENT, new } => format!("SET {key} {new} NX GET"),
        Request::Swap { expected, new } => format!("SET {key} {new} IFEQ {expected} GET"),
        Request::Increment => format!("INCR {key}"),
    };
    let args = line.split(' ').map(|word| Bytes::copy_from_slice(word.as_bytes())).collect();
    let command = Command { args, routing: routing.into(), ack: Ack::Sync.into(), ..Default::default() };
    let mut pending = link.send(command).await;
    let Ok(reply) = timeout(FIXED_TIMEOUT, &mut pending).await else {
        return (!link.withdraw(pending)).then_some(Outcome::Unknown);
    };
    match (request, reply.kind) {
        (Request::Read | Request::Swap { .. }, Some(Kind::Null(_))) => Some(found(None)),
        (Request::Read | Request::Swap { .. }, Some(Kind::Data(data))) => Some(found(Some(data))),
        (Request::Write(_), Some(Kind::Status(_))) => Some(Outcome::Written),
        (Request::Increment, Some(Kind::Integer(sum))) => Some(Outcome::Found(sum - 1)),
        (_, Some(Kind::Error(error))) if matches!(error.code(), ErrorCode::Moved | ErrorCode::Unavailable) => None,
        (_, Some(Kind::Error(error))) if error.code() == ErrorCode::OutcomeUnknown => Some(Outcome::Unknown),
        (_, reply) => panic!("{} answered `{line}` with {reply:?}", link.address()),
    }
}

fn found(value: Option<Bytes>) -> Outcome {
    Outcome::Found(value.map_or(ABSENT, |value| {
        String::from_utf8_lossy(&value).parse().unwrap_or_else(|_| panic!("nobody wrote {value:?}"))
    }))
}
