//! The connections for commands that wait on the node, such as `BLPOP`.
//!
//! Each such command gets an `Execute` call of its own. On the shared stream it could not be cancelled, and its silence
//! would look like a paused node.

use std::error::Error;
use std::sync::Arc;

use parking_lot::Mutex;
use ringcache_proto::v1::cache_client::CacheClient;
use ringcache_proto::v1::{Command, ErrorCode, Value};
use tokio::sync::{Notify, OnceCell};

use super::{MAX_RESPONSE_BYTES, failure};
use crate::dial::{Channel, Dialer, is_denied};

/// A node takes 1024 calls on a connection. More would queue unseen behind waits that may never end.
const CALLS_PER_CONNECTION: usize = 1000;

/// The connections to one node that carry blocking commands.
#[derive(Debug)]
pub struct Connections {
    dialer: Dialer,
    /// Each call holds a reference to its connection, which counts them.
    pool: Mutex<Vec<Arc<OnceCell<Channel>>>>,
    abandoned: Notify,
}

impl Connections {
    pub(crate) fn new(dialer: Dialer) -> Self {
        Self { dialer, pool: Mutex::default(), abandoned: Notify::new() }
    }

    /// Dropping the future cancels the command. An `Err` means that the node was lost after it may have received the
    /// command, and says how.
    pub async fn execute(&self, address: &str, command: Command) -> Result<Value, String> {
        let abandoned = self.abandoned.notified();
        let connection = self.with_room();
        let channel = match connection.get_or_try_init(|| self.dialer.dial(address)).await {
            Ok(channel) => channel.clone(),
            Err(reason) => return Ok(failure(ErrorCode::Unavailable, &reason)),
        };
        let mut node = CacheClient::new(channel).max_decoding_message_size(MAX_RESPONSE_BYTES);
        let answer = tokio::select! {
            biased;
            answer = node.execute(command) => answer,
            () = abandoned => return Err(format!("{address} is down")),
        };
        match answer {
            Ok(response) => Ok(response.into_inner()),
            Err(status) if is_denied(&status) => Ok(failure(ErrorCode::Denied, status.message())),
            Err(status) if never_connected(&status) => {
                Ok(failure(ErrorCode::Unavailable, &format!("cannot reach {address}: {}", status.message())))
            }
            Err(status) => Err(format!("the connection to {address} broke: {}", status.message())),
        }
    }

    pub(crate) fn are_in_use(&self) -> bool {
        self.pool.lock().iter().any(|connection| Arc::strong_count(connection) > 1)
    }

    /// Has later calls open new connections. Those in use stay open until their calls end.
    pub fn redial(&self) {
        self.pool.lock().clear();
    }

    /// Ends every call, and closes the connections.
    pub(crate) fn abandon(&self) {
        self.redial();
        self.abandoned.notify_waiters();
    }

    fn with_room(&self) -> Arc<OnceCell<Channel>> {
        let mut pool = self.pool.lock();
        let roomy = pool.iter().find(|connection| Arc::strong_count(connection) <= CALLS_PER_CONNECTION).cloned();
        roomy.unwrap_or_else(|| pool.push_mut(Arc::default()).clone())
    }
}

/// A channel dials again by itself, as part of the first call after a failure.
fn never_connected(error: &(dyn Error + 'static)) -> bool {
    error.is::<tonic::ConnectError>() || error.source().is_some_and(never_connected)
}
