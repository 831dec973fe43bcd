//! A dispatcher for a node that has shards, but no disk, peers or users.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use ringcache_access::{Access, SecurityOptions};
use ringcache_base::{Error, Result};
use ringcache_cluster::Views;
use ringcache_engine::Keyspace;
use ringcache_net::Clients;
use ringcache_pubsub::Hub;
use ringcache_telemetry::{DiskStatus, Stats};

use crate::catalog::table;
use crate::dispatcher::Dispatcher;
use crate::handler::{Configure, NodeInfo, Parts, Scripts, StatsSource, Storage};

/// Stands in for the layers that do I/O, and refuses whatever needs them.
struct NoBackend;

pub fn dispatcher(keyspace: Arc<Keyspace>, views: Arc<Views>) -> Dispatcher {
    let max_memory = keyspace.budget.max_memory();
    Dispatcher::new(Parts {
        table: table(),
        node: NodeInfo { max_memory, ..NodeInfo::default() },
        access: Arc::new(Access::new(SecurityOptions::default()).expect("there is no file to read")),
        clients: Clients::new(0, usize::MAX),
        hub: Arc::new(Hub::new(max_memory)),
        inboxes: Arc::default(),
        scripts: Scripts::new(views.clone(), max_memory, 1),
        slow_log: Arc::default(),
        counters: Arc::default(),
        closing: Default::default(),
        storage: Arc::new(NoBackend),
        settings: Arc::new(NoBackend),
        stats: Arc::new(NoBackend),
        keyspace,
        views,
    })
}

impl Storage for NoBackend {
    fn status(&self) -> DiskStatus {
        DiskStatus::default()
    }

    fn request_snapshot(&self) {}

    fn save(&self) -> BoxFuture<'_, Result<(), String>> {
        Box::pin(async { Err("there is no disk".into()) })
    }
}

impl Configure for NoBackend {
    fn set(&self, _: &'static str, _: String) -> BoxFuture<'_, Result> {
        Box::pin(async { Err(Error::fixed("ERR there is no control plane")) })
    }
}

impl StatsSource for NoBackend {
    fn own(&self) -> Stats {
        Stats::default()
    }

    fn of_peers(&self) -> BoxFuture<'_, Vec<Stats>> {
        Box::pin(async { Vec::new() })
    }
}
