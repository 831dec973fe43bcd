//! The open connections, and the memory that their large requests and replies hold.
//!
//! With half of that limit in use, only the connection that holds most may take in more, so large requests take turns.
//! A reply exists before its size is known, so past the whole limit the connections that hold most are closed.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::time::Duration;

use hashbrown::HashMap;
use parking_lot::Mutex;
use ringcache_access::{Access, Caller, User};
use ringcache_base::clock::{self, Millis};
use ringcache_proto::size;
use tokio_util::sync::CancellationToken;

use crate::Port;

/// A request never waits for its turn before it holds this much.
const SMALL_BYTES: usize = 512 << 10;
const TURN_INTERVAL: Duration = Duration::from_millis(10);
/// A connection that keeps others waiting is closed once it has done nothing for this long.
const STALL_MS: Millis = 5000;

pub struct Clients {
    /// The most that each port lets in.
    pub max_connections: usize,
    max_bytes: usize,
    held_bytes: AtomicUsize,
    next_id: AtomicU64,
    open: Mutex<HashMap<u64, Arc<Client>>>,
}

pub struct Client {
    pub id: u64,
    pub port: Port,
    pub address: SocketAddr,
    pub opened_at: Millis,
    /// When its last commands came.
    pub used_at: AtomicU64,
    pub info: Mutex<ClientInfo>,
    /// It is over the limit of connections, and has been let in only to be told so.
    pub is_excess: bool,
    pub has_certificate: AtomicBool,
    /// Cancelled to close the connection, and once it has closed.
    pub hangup: CancellationToken,
    /// Who has logged in on it. With gRPC, each call may name another.
    users: Mutex<Vec<Arc<User>>>,
    /// It has logged in, or has used what needs no login.
    pub(crate) is_known: AtomicBool,
    held_bytes: AtomicUsize,
    active_at: AtomicU64,
    clients: Arc<Clients>,
}

/// What `CLIENT LIST` shows.
#[derive(Default)]
pub struct ClientInfo {
    pub name: String,
    pub library_name: String,
    pub library_version: String,
    pub db: u8,
    pub is_resp3: bool,
    pub subscriptions: SubscriptionCounts,
    /// Of the last login.
    user: Option<Arc<User>>,
}

#[derive(Clone, Copy, Default)]
pub struct SubscriptionCounts {
    pub channels: usize,
    pub patterns: usize,
    pub sharded: usize,
    pub monitors: usize,
}

impl SubscriptionCounts {
    /// How many subscriptions there are to channels, by name or by pattern.
    pub fn of_channels(&self) -> usize {
        self.channels + self.patterns + self.sharded
    }
}

impl ClientInfo {
    pub fn user_name(&self) -> String {
        self.user.clone().map_or(Caller::Trusted, Caller::User).name().into()
    }
}

/// Some of a connection's memory, until it is dropped.
pub struct MemoryCharge {
    client: Arc<Client>,
    bytes: usize,
}

impl Clients {
    pub fn new(max_connections: usize, max_bytes: usize) -> Arc<Self> {
        Arc::new(Self { max_connections, max_bytes, held_bytes: 0.into(), next_id: 1.into(), open: Mutex::default() })
    }

    pub(crate) fn open(self: &Arc<Self>, port: Port, address: SocketAddr, is_excess: bool) -> Arc<Client> {
        let client = Arc::new(Client {
            id: self.next_id.fetch_add(1, Relaxed),
            port,
            address,
            opened_at: clock::monotonic(),
            used_at: clock::monotonic().into(),
            info: Mutex::default(),
            is_excess,
            has_certificate: false.into(),
            hangup: CancellationToken::new(),
            users: Mutex::default(),
            is_known: false.into(),
            held_bytes: 0.into(),
            active_at: 0.into(),
            clients: self.clone(),
        });
        self.open.lock().insert(client.id, client.clone());
        client
    }

    pub fn held_bytes(&self) -> usize {
        self.held_bytes.load(Relaxed)
    }

    /// Oldest first.
    pub fn of_data_ports(&self) -> Vec<Arc<Client>> {
        let mut open: Vec<Arc<Client>> = self.open.lock().values().cloned().collect();
        open.retain(|client| matches!(client.port, Port::Redis | Port::Grpc) && !client.hangup.is_cancelled());
        open.sort_unstable_by_key(|client| client.id);
        open
    }

    pub(crate) fn hang_up_on(&self, is_unwanted: impl Fn(&User) -> bool) {
        let open: Vec<Arc<Client>> = self.open.lock().values().cloned().collect();
        for client in open.iter().filter(|client| client.users.lock().iter().any(|user| is_unwanted(user))) {
            client.hang_up("its user's rights have changed");
        }
    }

    /// The one that holds most, and what all hold, of those that are not closing.
    fn largest(&self) -> Option<(Arc<Client>, usize)> {
        let open = self.open.lock();
        let holders =
            open.values().filter(|client| client.held_bytes.load(Relaxed) > 0 && !client.hangup.is_cancelled());
        let largest = holders.clone().max_by_key(|client| (client.held_bytes.load(Relaxed), client.id))?;
        Some((largest.clone(), holders.map(|client| client.held_bytes.load(Relaxed)).sum()))
    }

    fn evict(&self, client: &Client) {
        let [held, max] = [client.held_bytes.load(Relaxed), self.max_bytes].map(|bytes| size::format(bytes as u64));
        client
            .hang_up(&format!("its requests and unread replies hold {held}, and --max-client-memory is {max} for all"));
    }
}

impl Client {
    /// From now on a change to the caller's rights closes the connection, as does one that has just been made.
    pub fn note_login(&self, caller: &Caller, access: &Access) {
        self.is_known.store(true, Relaxed);
        if let Caller::User(user) = caller {
            self.info.lock().user = Some(user.clone());
        }
        if let (Caller::User(user), mut users) = (caller, self.users.lock())
            && !users.iter().any(|other| other.has_rights_of(user))
        {
            users.push(user.clone());
            if !access.is_current(user) {
                self.hang_up("its user's rights have changed");
            }
        }
    }

    /// What a connection that [is one too many](Self::is_excess) is told. Redis clients know its first words.
    pub fn excess_message(&self) -> String {
        let max = self.clients.max_connections;
        format!("ERR max number of clients reached: --max-connections is {max} for each port")
    }

    pub fn memory_charge(self: &Arc<Self>) -> MemoryCharge {
        MemoryCharge { client: self.clone(), bytes: 0 }
    }

    pub fn held_bytes(&self) -> usize {
        self.held_bytes.load(Relaxed)
    }

    pub fn hang_up(&self, why: &str) {
        tracing::warn!(address = %self.address, "closing a connection: {why}");
        self.hangup.cancel();
    }

    pub(crate) fn close(&self) {
        self.hangup.cancel();
        self.clients.open.lock().remove(&self.id);
    }
}

impl MemoryCharge {
    #[inline]
    pub fn set(&mut self, bytes: usize) {
        if bytes != self.bytes {
            self.change(bytes);
        }
    }

    #[cold]
    fn change(&mut self, bytes: usize) {
        let (client, before) = (&self.client, std::mem::replace(&mut self.bytes, bytes));
        let (clients, growth) = (&client.clients, bytes.wrapping_sub(before));
        client.held_bytes.fetch_add(growth, Relaxed);
        client.active_at.store(clock::monotonic(), Relaxed);
        let total = clients.held_bytes.fetch_add(growth, Relaxed).wrapping_add(growth);
        while bytes > before
            && total > clients.max_bytes
            && let Some((largest, _)) = clients.largest().filter(|&(_, held)| held > clients.max_bytes)
        {
            clients.evict(&largest);
        }
    }

    pub fn note_progress(&self) {
        self.client.active_at.store(clock::monotonic(), Relaxed);
    }

    #[inline]
    pub fn may_grow(&self) -> bool {
        self.bytes < SMALL_BYTES || self.client.clients.held_bytes() <= self.client.clients.max_bytes / 2
    }

    /// As [`may_grow`](Self::may_grow), or else whether it is this connection's turn.
    pub fn has_turn(&self) -> bool {
        self.may_grow() || self.client.clients.largest().is_none_or(|(largest, _)| largest.id == self.client.id)
    }

    /// Waits until the connection may take in more.
    pub async fn await_turn(&self) {
        let clients = &self.client.clients;
        while !self.may_grow()
            && let Some((largest, _)) = clients.largest().filter(|(largest, _)| largest.id != self.client.id)
        {
            if clock::monotonic() > largest.active_at.load(Relaxed) + STALL_MS {
                clients.evict(&largest);
            }
            tokio::time::sleep(TURN_INTERVAL).await;
            self.note_progress();
        }
    }
}

impl Drop for MemoryCharge {
    fn drop(&mut self) {
        self.set(0);
    }
}
