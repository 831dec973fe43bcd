//! Runs the control plane's tasks, and answers other nodes' calls.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use ringcache_base::clock::Millis;
use ringcache_cluster::{Incarnation, Standing, View};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::request::Request;
use crate::{Control, heartbeat, joining, leader};

/// A node that takes longer than this to answer a query is left out of the results.
const QUERY_TIMEOUT: Duration = Duration::from_millis(500);

impl Control {
    /// Runs the control plane. It ends only if the node cannot keep the cluster's state.
    ///
    /// The node asks to join only while `may_join` says so, and sends no heartbeats while `is_stuck` does.
    /// `on_standing` gets each answer of the leader, with the time at which its heartbeat was sent. All three are called
    /// on the control thread, so they must not wait.
    pub async fn run(
        self: Arc<Self>,
        seeds: Vec<String>,
        may_join: impl Fn() -> bool,
        is_stuck: impl Fn() -> bool,
        on_standing: impl Fn(Standing, Millis) + Clone + Send + 'static,
    ) -> io::Error {
        tokio::select! {
            error = joining::discover(&self, &seeds) => error,
            error = joining::stay_joined(&self, may_join) => error,
            never = heartbeat::report(&self, is_stuck, on_standing) => match never {},
            never = heartbeat::watch_peers(&self) => match never {},
            never = leader::plan(&self) => match never {},
            never = leader::keep_voters(&self) => match never {},
            never = leader::step_down_if_cut_off(&self) => match never {},
            error = watch_raft(&self) => error,
        }
    }

    /// Answers another node's call. The outer error says that the call is not one of the control plane's.
    pub async fn answer(&self, request: &Value) -> serde_json::Result<Result<Value, String>> {
        fn json(answer: impl Serialize) -> Result<Value, String> {
            serde_json::to_value(answer).map_err(|error| error.to_string())
        }
        Ok(match Request::deserialize(request)? {
            Request::Raft(request) => self.consensus().answer(request).await,
            Request::Report(heartbeat) => json(self.hear_heartbeat(heartbeat)),
            Request::Starting(id) => json(self.hear_starting(id)),
            Request::Edit(edit) => json(self.edit(edit).await),
            Request::Survey => self.survey().and_then(json),
            Request::RestartRaft => self.restart_raft().await.and_then(json),
        })
    }

    /// Puts a question to the other nodes that are up, and returns the answers that come in time.
    pub async fn query_peers<T: DeserializeOwned + Send + 'static>(
        self: &Arc<Self>,
        view: Arc<View>,
        query: impl Serialize + Send + Sync + 'static,
    ) -> Vec<(Incarnation, T)> {
        self.on_own_thread(async move |control| {
            let ask = |peer: Incarnation| {
                let call = control.peers.call(view.map.member(peer).profile.id, &query, QUERY_TIMEOUT);
                async { call.await.ok() }
            };
            view.ask_peers(ask).await
        })
        .await
    }
}

async fn watch_raft(control: &Control) -> io::Error {
    loop {
        tokio::time::sleep(control.failure_timeout() / 4).await;
        if let Some(error) = control.consensus().failure() {
            return error;
        }
    }
}
