//! Accepts other nodes' connections, on the control runtime.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use ringcache_cluster::Incarnation;
use ringcache_control::Control;
use ringcache_control::peer::{Connection, Greeting};
use ringcache_net::{ClientGuard, Listener, Stream};
use serde::Deserialize;
use serde_json::Value;
use tokio::runtime::Handle;
use tokio::time::timeout;

use super::streams::{IDLE_TIMEOUT, Streams};
use crate::statistics::{Query, Statistics};

const HELLO_TIMEOUT: Duration = Duration::from_secs(5);

pub(crate) struct PeerPort {
    pub(crate) control: Arc<Control>,
    pub(crate) statistics: Arc<Statistics>,
    pub(crate) streams: Arc<Streams>,
    /// Any work that needs a lock that commands also take runs on this runtime, since the control thread must never
    /// wait for such a lock.
    pub(crate) data_runtime: Handle,
}

impl PeerPort {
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
        let Some((link, kept)) = self.data_runtime.spawn_blocking(find_link).await? else {
            return Err(greeting.refuse("its map does not have this link").await);
        };
        let mut connection = greeting.welcome(kept).await?;
        connection.move_to(&self.data_runtime)?;
        self.data_runtime.spawn(self.streams.clone().receive(link, connection));
        Ok(())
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
        let query = Query::deserialize(request).map_err(|_| not_understood)?;
        let statistics = self.statistics.clone();
        let answer = self.data_runtime.spawn_blocking(move || statistics.answer(query)).await;
        answer.map_err(|error| error.to_string())?.map_err(|error| error.to_string())
    }
}
