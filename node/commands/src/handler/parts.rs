//! The parts of a node from which the table's rows supply their handlers.

use std::sync::Arc;

use ringcache_access::Access;
use ringcache_cluster::{Addresses, Views};
use ringcache_engine::Keyspace;
use ringcache_engine::observe::Inboxes;
use ringcache_net::Clients;
use ringcache_pubsub::Hub;
use ringcache_telemetry::Counters;
use tokio_util::sync::CancellationToken;

use super::{Configure, Scripts, SlowLog, StatsSource, Storage, Table};

/// The parts of a node that commands use. No handler is given all of them: its row names the ones that it takes, with
/// `given!` or `awaited!`.
pub struct Parts {
    pub table: &'static Table,
    pub node: NodeInfo,
    pub keyspace: Arc<Keyspace>,
    pub views: Arc<Views>,
    pub access: Arc<Access>,
    pub clients: Arc<Clients>,
    pub hub: Arc<Hub>,
    pub inboxes: Arc<Inboxes>,
    pub scripts: Scripts,
    pub slow_log: Arc<SlowLog>,
    pub counters: Arc<Counters>,
    /// This is cancelled when the node's connections are to close.
    pub closing: CancellationToken,
    pub storage: Arc<dyn Storage>,
    pub settings: Arc<dyn Configure>,
    pub stats: Arc<dyn StatsSource>,
}

/// What never changes about this process.
#[derive(Default)]
pub struct NodeInfo {
    pub name: String,
    pub addresses: Addresses,
    /// The ID is random for each process, so that clients can detect a restart.
    pub run_id: u128,
    pub max_memory: u64,
    pub max_connections: usize,
    pub disk: DiskSettings,
}

/// How the node keeps its keys on disk, in the terms of Redis's settings.
#[derive(Default)]
pub struct DiskSettings {
    pub has_log: bool,
    /// This is one of Redis's words for `appendfsync`.
    pub fsync: &'static str,
    /// The time between snapshots, if they are taken at intervals.
    pub snapshot_interval_s: Option<u64>,
}
