//! Where the other nodes are, and calls to them.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use ringcache_access::Access;
use ringcache_cluster::{ClusterMap, Incarnation, Level, NodeId, Position, Profile};
use ringcache_net::Stream;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::connection::MAX_CONTROL_BYTES;
use super::wire::{Hello, Versions, Welcome};
use super::{Connection, handshake};

const MAX_IDLE_CONNECTIONS: usize = 4;

pub struct Peers {
    pub(super) me: Profile,
    pub(crate) access: Arc<Access>,
    /// The id is zero until this node knows its cluster.
    cluster_id: AtomicU64,
    /// The cluster's feature level, as far as this node knows.
    level: AtomicU32,
    contacts: Mutex<BTreeMap<NodeId, Contact>>,
    /// Why the last handshake failed, unless one has succeeded since.
    pub(crate) last_refusal: Mutex<Option<String>>,
}

/// A node's peer address, and the idle connections to it.
///
/// The map's addresses go stale when nodes restart elsewhere, and the map cannot change until the nodes have found each
/// other. So addresses are also learnt from seeds and from callers, and the address of the latest start wins.
#[derive(Default)]
struct Contact {
    address: String,
    start: u64,
    is_in_map: bool,
    idle: Vec<Connection>,
}

impl Peers {
    pub fn new(me: Profile, cluster_id: u64, access: Arc<Access>) -> Self {
        Self {
            me,
            access,
            cluster_id: cluster_id.into(),
            level: Level::FIRST.0.into(),
            contacts: Mutex::default(),
            last_refusal: Mutex::default(),
        }
    }

    pub fn cluster_id(&self) -> u64 {
        self.cluster_id.load(Ordering::SeqCst)
    }

    pub(crate) fn set_cluster_id(&self, cluster_id: u64) {
        self.cluster_id.store(cluster_id, Ordering::SeqCst);
    }

    pub(super) fn protocols(&self) -> Versions {
        Versions::at(Level(self.level.load(Ordering::SeqCst)))
    }

    /// Refuses a connection whose protocol version has fallen below the cluster's level since the handshake.
    pub fn check_protocol(&self, connection: &Connection) -> io::Result<()> {
        self.protocols().check(connection.protocol)
    }

    /// Notes the peer address that a node has in one of its starts.
    pub fn learn(&self, id: NodeId, start: u64, address: &str) {
        let mut contacts = self.contacts.lock();
        let contact = contacts.entry(id).or_default();
        if start > contact.start {
            contact.address = address.into();
            contact.start = start;
            contact.idle.clear();
        }
    }

    /// Learns the cluster's level and the members' addresses, and forgets nodes that have left.
    pub(crate) fn learn_from(&self, map: &ClusterMap) {
        self.level.fetch_max(map.settings.level.0, Ordering::SeqCst);
        for (_, member) in map.nodes() {
            self.learn(member.profile.id, member.profile.start, &member.profile.addresses.peer());
        }
        self.contacts.lock().retain(|&id, contact| {
            let is_in_map = map.members.values().any(|member| member.profile.id == id);
            let was_in_map = std::mem::replace(&mut contact.is_in_map, is_in_map);
            is_in_map || !was_in_map
        });
    }

    /// Returns the number of the node's latest known start, and its peer address in that start.
    pub(crate) fn start_and_address(&self, id: NodeId) -> Option<(u64, String)> {
        self.contacts.lock().get(&id).map(|contact| (contact.start, contact.address.clone()))
    }

    /// Returns the other nodes whose addresses are known.
    pub fn known(&self) -> Vec<NodeId> {
        self.contacts.lock().keys().copied().filter(|&id| id != self.me.id).collect()
    }

    /// Makes a control call, on the control runtime. A connection is reused only after a call on it has succeeded, so a
    /// dead connection costs one timeout.
    pub async fn call<R: DeserializeOwned>(
        &self,
        to: NodeId,
        request: &impl Serialize,
        timeout: Duration,
    ) -> io::Result<R> {
        let call = async {
            let idle = self.contacts.lock().get_mut(&to).and_then(|contact| contact.idle.pop());
            let mut connection = match idle {
                Some(connection) => connection,
                None => self.dial(to, None).await?.0,
            };
            self.check_protocol(&connection)?;
            connection.send(request).await?;
            let response: Result<R, String> = connection.receive().await?;
            Ok((connection, response))
        };
        let result = tokio::time::timeout(timeout, call).await.unwrap_or_else(|elapsed| Err(elapsed.into()));
        let mut contacts = self.contacts.lock();
        let idle = contacts.get_mut(&to).map(|contact| &mut contact.idle);
        match result {
            Ok((connection, response)) => {
                if let Some(idle) = idle.filter(|idle| idle.len() < MAX_IDLE_CONNECTIONS) {
                    idle.push(connection);
                }
                response.map_err(io::Error::other)
            }
            Err(error) => {
                if let Some(idle) = idle {
                    idle.clear();
                }
                Err(error)
            }
        }
    }

    /// Opens the replication stream from this node's incarnation to a peer's. Returns the stream, and the positions of
    /// the copies that the peer has from its disk.
    pub async fn open_stream(
        &self,
        to: NodeId,
        me: Incarnation,
        peer: Incarnation,
    ) -> io::Result<(Connection, Vec<(u16, Position)>)> {
        let (connection, welcome) = self.dial(to, Some((me, peer))).await?;
        Ok((connection, welcome.kept))
    }

    /// Connects, resolving the node's name afresh, and shakes hands.
    async fn dial(
        &self,
        to: NodeId,
        replication: Option<(Incarnation, Incarnation)>,
    ) -> io::Result<(Connection, Welcome)> {
        let (_, address) =
            self.start_and_address(to).ok_or_else(|| io::Error::other("its address is not known yet"))?;
        let keyring = self.access.keyring();
        let hello = Hello {
            protocols: self.protocols(),
            cluster_id: self.cluster_id(),
            to,
            from: self.me.id,
            from_start: self.me.start,
            from_address: self.me.addresses.peer(),
            stream: replication,
            challenge: rand::random(),
        };
        let opened = async {
            let mut connection = Connection::new(Stream::connect(&address, &keyring).await?, MAX_CONTROL_BYTES);
            let welcome = handshake::call(&mut connection, &hello, &keyring).await?;
            connection.protocol = Level(welcome.protocol);
            self.check_protocol(&connection).map(|()| (connection, welcome))
        };
        let opened = opened.await.map_err(|error| io::Error::new(error.kind(), format!("{address}: {error}")));
        let is_refusal = |error: &&io::Error| matches!(error.kind(), io::ErrorKind::Other | io::ErrorKind::InvalidData);
        *self.last_refusal.lock() = opened.as_ref().err().filter(is_refusal).map(io::Error::to_string);
        opened
    }
}
