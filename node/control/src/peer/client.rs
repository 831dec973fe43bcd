//! Where the other nodes are, and calls to them.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use ringcache_access::Access;
use ringcache_cluster::{ClusterMap, Incarnation, Level, NodeId, Position, Profile};
use ringcache_net::Stream;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use tokio::sync::oneshot;

use super::connection::MAX_CONTROL_BYTES;
use super::wire::{Hello, Versions, Welcome};
use super::{Connection, handshake};
use crate::rollback::{DiskMark, RollbackCheck};

const MAX_IDLE_CONNECTIONS: usize = 8;
/// A call goes on for this long even if its caller has given up, so that its connection can serve a later one.
const LINGER: Duration = Duration::from_secs(3);
/// After a call has timed out, connections that have been idle for longer than this are dropped. A firewall may have cut
/// them all silently, and trying each in turn would outlast the failure timeout.
const TRUSTED_FOR: Duration = Duration::from_millis(400);
/// This many calls to one node may be in progress, including those whose callers have given up.
const MAX_CALLS: usize = 128;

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
    pub(crate) rollback: RollbackCheck,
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
    /// Each connection has the time at which its last call was answered.
    idle: Vec<(Connection, Instant)>,
    calls: usize,
    /// The node's last heartbeat said this of its data directory.
    disk_mark: Option<DiskMark>,
}

impl Peers {
    /// This node's data directory had had `writes_at_start` writes when it was opened.
    pub(crate) fn new(me: Profile, cluster_id: u64, writes_at_start: u64, access: Arc<Access>) -> Self {
        Self {
            rollback: RollbackCheck::new(DiskMark { nonce: me.nonce, writes: writes_at_start }),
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

    pub(crate) fn note_disk_mark(&self, id: NodeId, mark: DiskMark) {
        self.contacts.lock().entry(id).and_modify(|contact| contact.disk_mark = Some(mark));
    }

    pub(super) fn disk_mark(&self, id: NodeId) -> Option<DiskMark> {
        self.contacts.lock().get(&id)?.disk_mark
    }

    /// Learns the cluster's level and the members' addresses, and forgets nodes that have left.
    pub(crate) fn learn_from(&self, map: &ClusterMap) {
        self.rollback.compare_starts(&self.me, map);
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

    /// Makes a control call, on the control runtime.
    ///
    /// Raft allows a call little more than one round trip, while a new connection takes a lookup and up to five. So the
    /// call runs in a task of its own. If it outlasts `timeout`, it still leaves an open connection for the next one.
    pub async fn call<R: DeserializeOwned>(
        self: &Arc<Self>,
        to: NodeId,
        request: &impl Serialize,
        timeout: Duration,
    ) -> io::Result<R> {
        let request = serde_json::to_value(request)?;
        let idle = self.begin_call(to)?;
        let (peers, (answer, answered)) = (self.clone(), oneshot::channel());
        tokio::spawn(async move {
            let exchange = async {
                let mut connection = match idle {
                    Some(connection) => connection,
                    None => peers.dial(to, None).await?.0,
                };
                peers.check_protocol(&connection)?;
                if answer.is_closed() {
                    return Ok((connection, Err("the caller has given up".into())));
                }
                connection.send(&request).await?;
                let response: Result<Value, String> = connection.receive().await?;
                Ok((connection, response))
            };
            let outcome =
                tokio::time::timeout(timeout.max(LINGER), exchange).await.unwrap_or_else(|elapsed| Err(elapsed.into()));
            let _ = answer.send(peers.end_call(to, outcome));
        });
        let response = tokio::time::timeout(timeout, answered).await;
        if response.is_err()
            && let Some(contact) = self.contacts.lock().get_mut(&to)
        {
            contact.idle.retain(|(_, answered_at)| answered_at.elapsed() < TRUSTED_FOR);
        }
        let response = response?.map_err(io::Error::other)??;
        Ok(R::deserialize(response)?)
    }

    /// Counts a call, and returns an idle connection for it if there is one.
    fn begin_call(&self, to: NodeId) -> io::Result<Option<Connection>> {
        let mut contacts = self.contacts.lock();
        let contact = contacts.get_mut(&to).ok_or_else(|| io::Error::other("its address is not known yet"))?;
        if contact.calls >= MAX_CALLS {
            return Err(io::Error::other("too many calls to it are unanswered"));
        }
        contact.calls += 1;
        Ok(contact.idle.pop().map(|(connection, _)| connection))
    }

    fn end_call(&self, to: NodeId, outcome: io::Result<(Connection, Result<Value, String>)>) -> io::Result<Value> {
        let mut contacts = self.contacts.lock();
        let mut forgotten = Contact::default();
        let contact = contacts.get_mut(&to).unwrap_or(&mut forgotten);
        contact.calls = contact.calls.saturating_sub(1);
        match outcome {
            Ok((connection, response)) => {
                if contact.idle.len() < MAX_IDLE_CONNECTIONS {
                    contact.idle.push((connection, Instant::now()));
                }
                response.map_err(io::Error::other)
            }
            // A timeout is old news by now, and the idle connections have worked since.
            Err(error) if error.kind() == io::ErrorKind::TimedOut => Err(error),
            Err(error) => {
                contact.idle.clear();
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
            heard: self.disk_mark(to),
        };
        let opened = async {
            let mut connection = Connection::new(Stream::connect(&address, &keyring).await?, MAX_CONTROL_BYTES);
            let welcome = handshake::call(&mut connection, &hello, &keyring).await?;
            self.rollback.compare(welcome.heard)?;
            connection.protocol = Level(welcome.protocol);
            self.check_protocol(&connection).map(|()| (connection, welcome))
        };
        let opened = opened.await.map_err(|error| io::Error::new(error.kind(), format!("{address}: {error}")));
        let is_refusal = |error: &&io::Error| matches!(error.kind(), io::ErrorKind::Other | io::ErrorKind::InvalidData);
        *self.last_refusal.lock() = opened.as_ref().err().filter(is_refusal).map(io::Error::to_string);
        opened
    }
}
