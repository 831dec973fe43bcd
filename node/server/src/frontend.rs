//! Holds what the RESP and gRPC fronts share in order to serve commands.

use std::sync::Arc;

use ringcache_access::Access;
use ringcache_base::Shutdown;
use ringcache_cluster::Views;
use ringcache_commands::Dispatcher;
use ringcache_engine::observe::Inboxes;
use ringcache_routing::Router;
use ringcache_telemetry::{Counters, Latencies};

/// A front reaches the data only through the router.
pub(crate) struct Frontend {
    pub(crate) router: Arc<Router>,
    pub(crate) views: Arc<Views>,
    pub(crate) access: Arc<Access>,
    pub(crate) inboxes: Arc<Inboxes>,
    pub(crate) counters: Arc<Counters>,
    pub(crate) latencies: Arc<Latencies>,
    pub(crate) shutdown: Shutdown,
}

impl Frontend {
    #[inline]
    pub(crate) fn dispatcher(&self) -> &Dispatcher {
        &self.router.executor.dispatcher
    }
}
