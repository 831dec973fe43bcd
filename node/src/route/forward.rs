//! Sends commands on to the nodes that lead their slots, over the same kind of stream as the SDK's.

use std::sync::{Arc, Weak};

use bytes::Bytes;
use futures_util::future::join_all;
use hashbrown::HashMap;
use parking_lot::Mutex;
use ringcache_client::internal::{Channel, Dialer, Link, Pending};
use ringcache_cluster::{ClusterMap, Incarnation};
use ringcache_proto::v1::{Command, Routing, Value};

use super::RECHECK;
use crate::command::Session;
use crate::node::Node;
use crate::tracking::Relay;

pub(crate) struct Forwarder {
    dialer: Dialer,
    relay: Arc<Relay>,
    links: Mutex<HashMap<Incarnation, Arc<Link>>>,
    /// For calls that last, and have to be cancelled one by one.
    channels: Mutex<HashMap<Incarnation, Channel>>,
}

impl Forwarder {
    pub(crate) fn new(node: Weak<Node>, dialer: Dialer) -> Self {
        Self { dialer, relay: Arc::new(Relay(node)), links: Mutex::default(), channels: Mutex::default() }
    }

    pub(super) fn link_to(&self, member: Incarnation, map: &ClusterMap) -> Arc<Link> {
        let connect = || {
            Arc::new(Link::new(&map.member(member).profile.addresses.grpc(), self.dialer.clone(), self.relay.clone()))
        };
        self.links.lock().entry(member).or_insert_with(connect).clone()
    }

    pub(super) async fn channel_to(&self, member: Incarnation, map: &ClusterMap) -> Option<Channel> {
        if let Some(channel) = self.channels.lock().get(&member) {
            return Some(channel.clone());
        }
        let channel = self.dialer.dial(&map.member(member).profile.addresses.grpc()).await.ok()?;
        Some(self.channels.lock().entry(member).or_insert(channel).clone())
    }

    /// A channel would go on dialling with the certificates that it began with.
    pub(super) fn forget_channel(&self, member: Incarnation) {
        self.channels.lock().remove(&member);
    }

    /// Forgets the links to members that are not up. Each closes when its last request has finished with it.
    pub(crate) fn prune(&self, map: &ClusterMap) {
        self.links.lock().retain(|&member, _| map.is_up(member));
        self.channels.lock().retain(|&member, _| map.is_up(member));
    }
}

/// Runs a command without keys on every other node that is up. A failure to reach one is an error among the results.
pub(crate) async fn broadcast(node: &Node, args: Vec<Bytes>) -> Vec<Value> {
    let Some(view) = node.view() else { return Vec::new() };
    let ask = async |peer: Incarnation| {
        let link = node.forwarder.link_to(peer, &view.map);
        let command = Command { args: args.clone(), routing: Routing::Direct.into(), ..Default::default() };
        await_reply(node, peer, &link, link.send(command).await).await
    };
    let peers = view.map.nodes().filter(|&(peer, member)| peer != view.me && member.is_up());
    join_all(peers.map(|(peer, _)| ask(peer)).collect::<Vec<_>>()).await
}

/// The same, if this session forwards, and otherwise on none.
pub(crate) async fn on_other_nodes(node: &Node, session: &Session, args: &[Bytes]) -> Vec<Value> {
    if session.routing == Routing::Forward { broadcast(node, args.to_vec()).await } else { Vec::new() }
}

/// A paused node never answers, so the wait ends when the cluster declares it down.
pub(super) async fn await_reply(node: &Node, peer: Incarnation, link: &Link, mut reply: Pending) -> Value {
    loop {
        match tokio::time::timeout(RECHECK, &mut reply).await {
            Ok(value) => return value,
            Err(_) if node.view().is_some_and(|view| view.map.is_up(peer)) => {}
            Err(_) => link.reset(&format!("{} is down", link.address())),
        }
    }
}
