//! The gRPC port serves the `Cache`, `PubSub`, `Cluster`, `Admin` and `Eviction` services, health and reflection.

mod admin;
mod bodies;
mod cache;
mod cluster;
mod deadlines;
mod deferred;
mod dispatch;
mod eviction;
mod gate;
mod pipeline;
mod pubsub;

use std::sync::Arc;
use std::time::Duration;

use ringcache_base::Subscription;
use ringcache_cluster::{View, Views};
use ringcache_net::Listener;
use ringcache_proto::v1::admin_server::AdminServer;
use ringcache_proto::v1::cache_server::{self, CacheServer};
use ringcache_proto::v1::cluster_server::{self, ClusterServer};
use ringcache_proto::v1::eviction_server::EvictionServer;
use ringcache_proto::v1::pub_sub_server::PubSubServer;
use ringcache_proto::v1::relay_server::RelayServer;
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;
use tonic::transport::Server;
use tonic_health::ServingStatus;
use tonic_health::server::HealthReporter;

use self::gate::Gate;
use crate::readiness::Readiness;

pub(crate) use self::admin::AdminService;
pub(crate) use self::cache::CacheService;
pub(crate) use self::cluster::ClusterService;
pub(crate) use self::eviction::EvictionService;
pub(crate) use self::pubsub::PubSubService;

const WINDOW_BYTES: u32 = 4 << 20;
/// This limit is high because each client of another node that is blocked on a key here uses one stream.
const MAX_STREAMS: u32 = 16 << 10;

type Answer<T> = Result<tonic::Response<T>, tonic::Status>;

fn joined(views: &Views) -> Result<Arc<View>, tonic::Status> {
    views.get().ok_or_else(|| tonic::Status::unavailable("this node has not joined a cluster yet"))
}

pub(crate) struct Services {
    pub(crate) cache: CacheService,
    pub(crate) pubsub: PubSubService,
    pub(crate) cluster: ClusterService,
    pub(crate) admin: AdminService,
    pub(crate) eviction: EvictionService,
}

/// Returns once the node is closing and its connections have ended.
pub(crate) async fn serve(
    listener: Listener,
    services: Services,
    views: Arc<Views>,
    readiness: Arc<Readiness>,
    closing: CancellationToken,
) {
    let (reporter, health) = tonic_health::server::health_reporter();
    reporter.set_service_status("", ServingStatus::NotServing).await;
    tokio::spawn(report_health(readiness.is_ready.subscribe(), reporter));
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(ringcache_proto::v1::FILE_DESCRIPTOR_SET)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    // tonic's limit on message size is turned off, because the gate enforces one that can change at run time.
    let routes = Routes::new(CacheServer::new(services.cache).max_decoding_message_size(usize::MAX))
        .add_service(PubSubServer::new(services.pubsub.clone()).max_decoding_message_size(usize::MAX))
        .add_service(RelayServer::new(services.pubsub))
        .add_service(ClusterServer::new(services.cluster))
        .add_service(AdminServer::new(services.admin))
        .add_service(EvictionServer::new(services.eviction))
        .add_service(health)
        .add_service(reflection().build_v1().expect("the descriptors are built in"))
        .add_service(reflection().build_v1alpha().expect("the descriptors are built in"))
        .prepare();
    let server = Server::builder()
        .initial_stream_window_size(WINDOW_BYTES)
        .initial_connection_window_size(WINDOW_BYTES)
        .max_frame_size(1 << 20)
        .max_concurrent_streams(MAX_STREAMS)
        // A client resets each call that passes its deadline, which a slow command can make all of them do at once.
        .http2_max_pending_accept_reset_streams(Some(MAX_STREAMS as usize))
        .http2_max_local_error_reset_streams(Some(MAX_STREAMS as usize))
        .http2_keepalive_interval(Some(Duration::from_secs(60)));
    let gate = Arc::new(Gate { access: listener.access.clone(), views });
    let mut incoming = listener.incoming();
    let connections = futures_util::stream::poll_fn(move |context| {
        incoming.poll_recv(context).map(|accepted| accepted.map(Ok::<_, std::io::Error>))
    });
    let service = tower::service_fn(move |request: http::Request<_>| {
        deadlines::enforce(deadlines::of(request.headers()), gate.clone().pass(routes.clone(), request))
    });
    if let Err(error) = server.serve_with_incoming_shutdown(service, connections, closing.cancelled()).await {
        tracing::error!(%error, "the gRPC port failed");
    }
}

/// Keeps the gRPC health status equal to what `/readyz` reports.
async fn report_health(mut is_ready: Subscription<bool>, reporter: HealthReporter) {
    loop {
        let status = if is_ready.get() { ServingStatus::Serving } else { ServingStatus::NotServing };
        for service in ["", cache_server::SERVICE_NAME, cluster_server::SERVICE_NAME] {
            reporter.set_service_status(service, status).await;
        }
        is_ready.next().await;
    }
}
