//! Where the other nodes are, and calls to them.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use ringcache_cluster::{ClusterMap, Incarnation, NodeId, Profile};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::handshake;
use super::wire::{self, Hello, MAX_CONTROL_BYTES, PROTOCOLS, Welcome};
use crate::access::Access;
use crate::net::Stream;

const MAX_IDLE_CONNECTIONS: usize = 4;

pub(crate) struct Peers {
    pub(super) me: Profile,
    access: Arc<Access>,
    /// Zero until this node knows its cluster.
    cluster_id: AtomicU64,
    book: Mutex<BTreeMap<NodeId, Contact>>,
    /// Why the last handshake failed, unless one has succeeded since.
    pub(crate) last_refusal: Mutex<Option<String>>,
}

/// The map's addresses go stale when nodes restart elsewhere, and it cannot change until they have found each other.
/// So addresses are also learnt from seeds and from whoever calls, and the latest start wins.
#[derive(Default)]
struct Contact {
    address: String,
    start: u64,
    is_in_map: bool,
    idle: Vec<Stream>,
}

impl Peers {
    pub(crate) fn new(me: Profile, cluster_id: u64, access: Arc<Access>) -> Self {
        Self { me, access, cluster_id: cluster_id.into(), book: Mutex::default(), last_refusal: Mutex::default() }
    }

    pub(crate) fn cluster_id(&self) -> u64 {
        self.cluster_id.load(Ordering::SeqCst)
    }

    pub(crate) fn set_cluster_id(&self, cluster_id: u64) {
        self.cluster_id.store(cluster_id, Ordering::SeqCst);
    }

    /// Notes the peer address that a node has in one of its starts.
    pub(crate) fn learn(&self, id: NodeId, start: u64, address: &str) {
        let mut book = self.book.lock();
        let contact = book.entry(id).or_default();
        if start > contact.start {
            (contact.address, contact.start) = (address.into(), start);
            contact.idle.clear();
        }
    }

    /// Learns the members' addresses, and forgets nodes that have left.
    pub(crate) fn learn_from(&self, map: &ClusterMap) {
        for (_, member) in map.nodes() {
            self.learn(member.profile.id, member.profile.start, &member.profile.addresses.peer());
        }
        self.book.lock().retain(|&id, contact| {
            let is_in_map = map.members.values().any(|member| member.profile.id == id);
            !std::mem::replace(&mut contact.is_in_map, is_in_map) || is_in_map
        });
    }

    /// The latest start of the node that is known here, and its peer address then.
    pub(crate) fn whereabouts(&self, id: NodeId) -> Option<(u64, String)> {
        self.book.lock().get(&id).map(|contact| (contact.start, contact.address.clone()))
    }

    /// The other nodes whose addresses are known.
    pub(crate) fn known(&self) -> Vec<NodeId> {
        self.book.lock().keys().copied().filter(|&id| id != self.me.id).collect()
    }

    /// Makes a control call, on the control runtime. A connection is reused only after a call on it has succeeded, so
    /// a dead one costs one timeout.
    pub(crate) async fn call<R: DeserializeOwned>(
        &self,
        to: NodeId,
        request: &impl Serialize,
        timeout: Duration,
    ) -> io::Result<R> {
        let call = async {
            let idle = self.book.lock().get_mut(&to).and_then(|contact| contact.idle.pop());
            let mut stream = match idle {
                Some(stream) => stream,
                None => self.dial(to, None).await?.0,
            };
            wire::send(&mut stream, request).await?;
            let response: Result<R, String> = wire::receive(&mut stream, MAX_CONTROL_BYTES).await?;
            Ok((stream, response))
        };
        let result = tokio::time::timeout(timeout, call).await.unwrap_or_else(|elapsed| Err(elapsed.into()));
        let mut book = self.book.lock();
        let idle = book.get_mut(&to).map(|contact| &mut contact.idle);
        match result {
            Ok((stream, response)) => {
                idle.filter(|idle| idle.len() < MAX_IDLE_CONNECTIONS)
                    .into_iter()
                    .zip([stream])
                    .for_each(|(idle, stream)| idle.push(stream));
                response.map_err(io::Error::other)
            }
            Err(error) => {
                idle.into_iter().for_each(Vec::clear);
                Err(error)
            }
        }
    }

    /// Connects, resolving the node's name afresh, and shakes hands.
    pub(super) async fn dial(
        &self,
        to: NodeId,
        replication: Option<(Incarnation, Incarnation)>,
    ) -> io::Result<(Stream, Welcome)> {
        let (_, address) = self.whereabouts(to).ok_or_else(|| io::Error::other("its address is not known yet"))?;
        let keyring = self.access.keyring();
        let hello = Hello {
            protocols: PROTOCOLS,
            cluster_id: self.cluster_id(),
            to,
            from: self.me.id,
            from_start: self.me.start,
            from_address: self.me.addresses.peer(),
            stream: replication,
            challenge: rand::random(),
        };
        let opened = async {
            let mut stream = Stream::connect(&address, &keyring).await?;
            handshake::call(&mut stream, &hello, &keyring).await.map(|welcome| (stream, welcome))
        };
        let opened = opened.await.map_err(|error| io::Error::new(error.kind(), format!("{address}: {error}")));
        let is_refusal = |error: &&io::Error| matches!(error.kind(), io::ErrorKind::Other | io::ErrorKind::InvalidData);
        *self.last_refusal.lock() = opened.as_ref().err().filter(is_refusal).map(io::Error::to_string);
        opened
    }
}
