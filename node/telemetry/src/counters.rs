//! Keeps the counts that belong to no shard.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use ringcache_store::DATABASES;

use crate::{Database, Databases, Stats};

/// Counts connections, blocked clients, commands without keys, and the signs that a database should be whole.
pub struct Counters {
    started: Instant,
    pub started_unix_s: u64,
    keyless_commands: AtomicU64,
    accepted: AtomicU64,
    open: Arc<AtomicU64>,
    /// These are indexed by [`WaitPlace`].
    blocked: [Arc<AtomicU64>; 3],
    cross_slot_errors: [AtomicU64; DATABASES],
    split_transactions: [AtomicU64; DATABASES],
}

/// Says where a blocked client is connected, and where its command waits.
#[derive(Clone, Copy)]
pub enum WaitPlace {
    /// The client is connected to this node, which does the waiting.
    Here,
    /// The client is connected to this node, and its command waits on another.
    AtPeer,
    /// The client is connected to another node, and its command waits here.
    ForPeer,
}

/// Adds one to a count until it is dropped.
pub struct CountGuard(Arc<AtomicU64>);

impl Default for Counters {
    fn default() -> Self {
        let (open, blocked) = Default::default();
        Self {
            started: Instant::now(),
            started_unix_s: ringcache_base::clock::unix_ms() / 1000,
            keyless_commands: 0.into(),
            accepted: 0.into(),
            open,
            blocked,
            cross_slot_errors: [const { AtomicU64::new(0) }; DATABASES],
            split_transactions: [const { AtomicU64::new(0) }; DATABASES],
        }
    }
}

impl Counters {
    /// Returns stats that have only these counts.
    pub fn stats(&self) -> Stats {
        let mut databases = Databases::default();
        for db in 0..=u8::MAX {
            let cross_slot_errors = self.cross_slot_errors[usize::from(db)].load(Relaxed);
            let split_transactions = self.split_transactions[usize::from(db)].load(Relaxed);
            databases.add(db, Database { cross_slot_errors, split_transactions, ..Database::default() });
        }
        let [here, blocked_at_peers, blocked_for_peers] = self.blocked.each_ref().map(|count| count.load(Relaxed));
        Stats {
            databases,
            blocked_at_peers,
            blocked_for_peers,
            commands: self.keyless_commands.load(Relaxed),
            connections: self.open.load(Relaxed),
            blocked_clients: here + blocked_at_peers,
            accepted_connections: self.accepted.load(Relaxed),
            uptime_ms: self.started.elapsed().as_millis() as u64,
            ..Stats::default()
        }
    }

    pub fn count_command(&self) {
        self.keyless_commands.fetch_add(1, Relaxed);
    }

    pub fn count_cross_slot_error(&self, db: u8) {
        self.cross_slot_errors[usize::from(db)].fetch_add(1, Relaxed);
    }

    pub fn count_split_transaction(&self, db: u8) {
        self.split_transactions[usize::from(db)].fetch_add(1, Relaxed);
    }

    pub fn open_connection(&self) -> CountGuard {
        self.accepted.fetch_add(1, Relaxed);
        CountGuard::new(&self.open)
    }

    pub fn count_blocked(&self, place: WaitPlace) -> CountGuard {
        CountGuard::new(&self.blocked[place as usize])
    }
}

impl CountGuard {
    fn new(count: &Arc<AtomicU64>) -> Self {
        count.fetch_add(1, Relaxed);
        Self(count.clone())
    }
}

impl Drop for CountGuard {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}
