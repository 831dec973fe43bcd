//! Sends commands on to other nodes, over the same kind of stream as the SDK's.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use hashbrown::HashMap;
use parking_lot::Mutex;
use ringcache_client::internal::{Dialer, Link, Listener, Pending};
use ringcache_cluster::{ClusterMap, Incarnation, Views};
use ringcache_engine::{Keyspace, tracking};
use ringcache_proto::v1::{Command, ErrorCode, Invalidation, Routing, Value};

use crate::lanes::Lanes;

/// A waiter looks again after this long even if nothing signalled, since leases also change with time alone.
pub(crate) const RECHECK: Duration = Duration::from_millis(20);

pub struct Forwarder {
    dialer: Dialer,
    views: Arc<Views>,
    relay: Arc<Relay>,
    pub(crate) lanes: Lanes,
    links: Mutex<HashMap<Incarnation, Arc<Link>>>,
}

/// Passes on what other nodes say about the keys that this one has read there for its clients.
struct Relay {
    keyspace: Arc<Keyspace>,
    views: Arc<Views>,
}

impl Forwarder {
    pub fn new(dialer: Dialer, keyspace: Arc<Keyspace>, views: Arc<Views>) -> Self {
        let lanes = Lanes::new(keyspace.budget.max_memory());
        let relay = Arc::new(Relay { keyspace, views: views.clone() });
        Self { dialer, views, relay, lanes, links: Mutex::default() }
    }

    pub(crate) fn link_to(&self, member: Incarnation, map: &ClusterMap) -> Arc<Link> {
        let connect = || {
            Arc::new(Link::new(&map.member(member).profile.addresses.grpc(), self.dialer.clone(), self.relay.clone()))
        };
        self.links.lock().entry(member).or_insert_with(connect).clone()
    }

    /// Runs a command that may wait for long on another node. It gets a call of its own rather than the shared stream, so
    /// that dropping the future ends the wait there. The error says how the node was lost after it may have got the command.
    pub(crate) async fn send_blocking(
        &self,
        member: Incarnation,
        map: &ClusterMap,
        command: Command,
    ) -> Result<Value, String> {
        let link = self.link_to(member, map);
        let answer = link.blocking().execute(link.address(), command).await;
        // An old connection would go on reconnecting with the certificates that it began with.
        if answer
            .as_ref()
            .ok()
            .is_none_or(|value| value.as_error().is_some_and(|error| error.code() == ErrorCode::Unavailable))
        {
            link.blocking().redial();
        }
        answer
    }

    /// Forgets the links to members that are not up. Each closes when its last request has finished with it.
    pub fn prune(&self, map: &ClusterMap) {
        self.links.lock().retain(|&member, _| map.is_up(member));
    }

    /// Runs a command without keys on every other node that is up. A failure to reach one is an error among the results.
    pub(crate) async fn broadcast(&self, args: Vec<Bytes>) -> Vec<Value> {
        let Some(view) = self.views.get() else { return Vec::new() };
        let ask = |peer: Incarnation| {
            let link = self.link_to(peer, &view.map);
            let command = Command { args: args.clone(), routing: Routing::Direct.into(), ..Default::default() };
            async move { Some(self.await_reply(peer, &link, link.send(command).await).await) }
        };
        view.ask_peers(ask).await.into_iter().map(|(_, answer)| answer).collect()
    }

    /// Waits for a forwarded command's reply. A paused node never answers, so the wait ends when the cluster declares
    /// it down.
    pub(crate) async fn await_reply(&self, peer: Incarnation, link: &Link, mut reply: Pending) -> Value {
        loop {
            match tokio::time::timeout(RECHECK, &mut reply).await {
                Ok(value) => return value,
                Err(_) if self.views.get().is_some_and(|view| view.map.is_up(peer)) => {}
                Err(_) => link.reset(&format!("{} is down", link.address())),
            }
        }
    }
}

impl Listener for Relay {
    fn invalidate(&self, invalidation: &Invalidation) {
        if let Some(view) = &*self.views.load() {
            tracking::relay(&self.keyspace, view, invalidation);
        }
    }

    fn invalidate_all(&self) {
        tracking::forget_forwarded_reads(&self.keyspace);
    }
}

impl std::fmt::Debug for Relay {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_struct("Relay").finish_non_exhaustive()
    }
}
