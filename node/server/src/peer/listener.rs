//! Accepts other nodes' connections, on the control runtime.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use ringcache_base::clock;
use ringcache_cluster::Incarnation;
use ringcache_control::Control;
use ringcache_control::peer::{Connection, Greeting};
use ringcache_net::{ClientGuard, Listener, Stream};
use serde::Deserialize;
use serde_json::Value;
use tokio::runtime::Handle;
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::leases::LeaseCall;
use super::streams::{IDLE_TIMEOUT, Streams};
use crate::statistics::{Query, Statistics};

const HELLO_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_DATA_CALLS: usize = 128;

pub(crate) struct PeerPort {
    control: Arc<Control>,
    statistics: Arc<Statistics>,
    streams: Arc<Streams>,
    /// Any work that needs a lock that commands also take runs on this runtime, since the control thread must never
    /// wait for such a lock.
    data_runtime: Handle,
    data_calls: Arc<Semaphore>,
}

impl PeerPort {
    /// This must be called on the data runtime.
    pub(crate) fn new(control: Arc<Control>, statistics: Arc<Statistics>, streams: Arc<Streams>) -> Self {
        Self {
            control,
            statistics,
            streams,
            data_runtime: Handle::current(),
            data_calls: Semaphore::new(MAX_DATA_CALLS).into(),
        }
    }

    pub(crate) async fn serve(self, listener: Listener) {
        let port = Arc::new(self);
        let serve = move |stream: Stream, guard: ClientGuard| {
            let port = port.clone();
            async move {
                if !guard.client.is_excess
                    && let Err(error) = port.serve_connection(stream).await
                {
                    tracing::debug!(address = %guard.client.address, %error, "a peer's connection ended");
                }
            }
        };
        listener.serve(serve).await;
    }

    async fn serve_connection(&self, stream: Stream) -> io::Result<()> {
        let greeting = timeout(HELLO_TIMEOUT, self.control.peers.greet(stream)).await??;
        match greeting.stream {
            Some((from, to)) => self.accept_stream(greeting, from, to).await,
            None => self.answer_calls(greeting.welcome(Vec::new()).await?).await,
        }
    }

    /// Passes a replication stream to the data runtime.
    async fn accept_stream(&self, greeting: Greeting, from: Incarnation, to: Incarnation) -> io::Result<()> {
        let replicator = self.streams.replicator.clone();
        let find_link = move || {
            let link = replicator.link_to(from).filter(|link| link.me == to && !link.is_closed())?;
            Some((link, replicator.kept_copies()))
        };
        let Some((link, kept)) = self.on_data_runtime(find_link).await? else {
            return Err(greeting.refuse("its map does not have this link").await);
        };
        let mut connection = greeting.welcome(kept).await?;
        connection.move_to(&self.data_runtime)?;
        self.data_runtime.spawn(self.streams.clone().receive(link, connection));
        Ok(())
    }

    /// Runs work that locks shards. Only so much may wait at once, or slow commands would use up the blocking pool.
    async fn on_data_runtime<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> io::Result<T> {
        let turn = self.data_calls.clone().try_acquire_owned().map_err(|_| io::Error::other("the node is busy"))?;
        Ok(self.data_runtime.spawn_blocking(move || (work(), turn)).await?.0)
    }

    async fn answer_calls(&self, mut connection: Connection) -> io::Result<()> {
        loop {
            let request: Value = timeout(IDLE_TIMEOUT, connection.receive()).await??;
            self.control.peers.check_protocol(&connection)?;
            connection.send(&self.answer(&request).await).await?;
        }
    }

    /// Answers one request. A request from a newer release that this one does not understand gets an error, and the
    /// connection stays usable.
    async fn answer(&self, request: &Value) -> Result<Value, String> {
        let not_understood = match self.control.answer(request).await {
            Ok(answer) => return answer,
            Err(error) => format!("this release does not understand the request: {error}"),
        };
        if let Ok(LeaseCall::Lease(request)) = LeaseCall::deserialize(request) {
            let grant = self.streams.replicator.on_lease_request(request, clock::monotonic());
            return serde_json::to_value(grant).map_err(|error| error.to_string());
        }
        let query = Query::deserialize(request).map_err(|_| not_understood)?;
        let statistics = self.statistics.clone();
        let answer = self.on_data_runtime(move || statistics.answer(query)).await;
        answer.map_err(|error| error.to_string())?.map_err(|error| error.to_string())
    }
}
