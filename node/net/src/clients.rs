//! Tracks the open connections, and the memory that their large requests and replies hold.
//!
//! Once half of `--max-client-memory` is in use, only the connection that holds the most may read more, so large
//! requests take turns. A reply's size is not known until it has been built, so replies cannot wait in that way. Once
//! the whole limit is exceeded, the connections that hold the most are closed.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::time::Duration;

use hashbrown::HashMap;
use parking_lot::Mutex;
use ringcache_access::{Access, Caller, User};
use ringcache_base::clock::{self, Millis};
use ringcache_base::limits::ReplyLimit;
use ringcache_proto::size;
use tokio_util::sync::CancellationToken;

use crate::Port;

/// A request never waits for its turn before it holds this much.
const SMALL_BYTES: usize = 512 << 10;
const TURN_INTERVAL: Duration = Duration::from_millis(10);
/// A connection that keeps others waiting is closed once it has done nothing for this long.
const STALL_MS: Millis = 2000;
/// Each connection that is closed so halves that time for the next, down to this, until the wait is over. Otherwise many
/// stalled uploads would each have their turn in full.
const MIN_STALL_MS: Millis = 100;

pub struct Clients {
    /// Each port accepts at most this many connections.
    pub max_connections: usize,
    max_bytes: usize,
    held_bytes: AtomicUsize,
    stall_ms: AtomicU64,
    next_id: AtomicU64,
    open: Mutex<HashMap<u64, Arc<Client>>>,
}

pub struct Client {
    pub id: u64,
    pub port: Port,
    pub address: SocketAddr,
    pub opened_at: Millis,
    /// This is when the connection's last commands arrived.
    pub used_at: AtomicU64,
    pub info: Mutex<ClientInfo>,
    /// The connection is over `--max-connections`, and has been accepted only to be told so.
    pub is_excess: bool,
    pub has_certificate: AtomicBool,
    /// Cancelling this closes the connection. It is also cancelled once the connection has closed.
    pub hangup: CancellationToken,
    /// These users have logged in on the connection. With gRPC, each call may name a different one.
    users: Mutex<Vec<Arc<User>>>,
    /// The client has logged in, or has made a request that needs no login, so the login timeout does not apply.
    pub(crate) is_known: AtomicBool,
    held_bytes: AtomicUsize,
    active_at: AtomicU64,
    clients: Arc<Clients>,
}

/// Holds what `CLIENT LIST` shows.
#[derive(Default)]
pub struct ClientInfo {
    pub name: String,
    pub library_name: String,
    pub library_version: String,
    pub db: u8,
    pub is_resp3: bool,
    pub subscriptions: SubscriptionCounts,
    /// This is the user of the last login.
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
    /// Returns how many subscriptions there are to channels, by name or by pattern.
    pub fn of_channels(&self) -> usize {
        self.channels + self.patterns + self.sharded
    }
}

impl ClientInfo {
    pub fn user_name(&self) -> String {
        self.user.clone().map_or(Caller::Trusted, Caller::User).name().into()
    }
}

/// Counts some of a connection's memory against `--max-client-memory`, until the charge is dropped.
pub struct MemoryCharge {
    client: Arc<Client>,
    bytes: usize,
}

impl Clients {
    pub fn new(max_connections: usize, max_bytes: usize) -> Arc<Self> {
        Arc::new(Self {
            max_connections,
            max_bytes,
            held_bytes: 0.into(),
            stall_ms: STALL_MS.into(),
            // Each node starts at a random place, so that an id names one connection in the cluster. It fits a double.
            next_id: (rand::random_range(0..1 << 20) << 32 | 1).into(),
            open: Mutex::default(),
        })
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

    pub fn reply_limit(&self) -> ReplyLimit {
        ReplyLimit::within(self.max_bytes)
    }

    /// Returns the open Redis and gRPC connections, oldest first.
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

    /// Returns the connection that holds the most memory, and the total that all hold. Connections that are closing are
    /// left out.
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
    /// Records a login, so that a later change to the user's rights closes the connection. If the rights have changed
    /// since the login was checked, the connection is closed now.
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

    /// Returns the error for a connection that [is over the limit](Self::is_excess). Redis clients recognise its first
    /// words.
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
        let client = &self.client;
        let before = std::mem::replace(&mut self.bytes, bytes);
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

    /// Returns whether the connection may read more now: either it [may grow](Self::may_grow), or it holds the most and
    /// so has the turn.
    pub fn has_turn(&self) -> bool {
        self.may_grow() || self.client.clients.largest().is_none_or(|(largest, _)| largest.id == self.client.id)
    }

    /// Waits until the connection may take in more.
    pub async fn await_turn(&self) {
        let clients = &self.client.clients;
        while !self.may_grow()
            && let Some((largest, _)) = clients.largest().filter(|(largest, _)| largest.id != self.client.id)
        {
            let stall_ms = clients.stall_ms.load(Relaxed);
            if clock::monotonic() > largest.active_at.load(Relaxed) + stall_ms {
                clients.evict(&largest);
                clients.stall_ms.store((stall_ms / 2).max(MIN_STALL_MS), Relaxed);
            }
            tokio::time::sleep(TURN_INTERVAL).await;
            self.note_progress();
        }
        if self.may_grow() {
            clients.stall_ms.store(STALL_MS, Relaxed);
        }
    }
}

impl Drop for MemoryCharge {
    fn drop(&mut self) {
        self.set(0);
    }
}
