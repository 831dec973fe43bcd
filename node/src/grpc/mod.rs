//! The gRPC port: the `Cache`, `PubSub`, `Cluster`, `Admin` and `Eviction` services, health and reflection.

mod admin;
mod bodies;
mod cache;
mod cluster;
mod dispatch;
mod eviction;
mod gate;
mod pipeline;
mod pubsub;

use std::sync::Arc;
use std::time::Duration;

use ringcache_cluster::View;
use ringcache_proto::v1::admin_server::AdminServer;
use ringcache_proto::v1::cache_server::{self, CacheServer};
use ringcache_proto::v1::cluster_server::{self, ClusterServer};
use ringcache_proto::v1::eviction_server::EvictionServer;
use ringcache_proto::v1::pub_sub_server::PubSubServer;
use ringcache_proto::v1::relay_server::RelayServer;
use tokio::net::TcpListener;
use tonic::service::Routes;
use tonic::transport::Server;
use tonic_health::ServingStatus;
use tonic_health::server::HealthReporter;

use crate::net::{self, Port};
use crate::node::Node;

const WINDOW_BYTES: u32 = 4 << 20;
/// Each client of another node that is blocked on a key here takes one.
const MAX_STREAMS: u32 = 16 << 10;

type Answer<T> = Result<tonic::Response<T>, tonic::Status>;

fn joined(node: &Node) -> Result<Arc<View>, tonic::Status> {
    node.view().ok_or_else(|| tonic::Status::unavailable("this node has not joined a cluster yet"))
}

/// Returns once the node is closing and its connections have ended.
pub(crate) async fn serve(node: Arc<Node>, listener: TcpListener) {
    let (reporter, health) = tonic_health::server::health_reporter();
    reporter.set_service_status("", ServingStatus::NotServing).await;
    tokio::spawn(report_health(node.clone(), reporter));
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(ringcache_proto::v1::FILE_DESCRIPTOR_SET)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    // The gate has the limit on messages, which can change.
    let routes = Routes::new(CacheServer::new(cache::Service(node.clone())).max_decoding_message_size(usize::MAX))
        .add_service(PubSubServer::new(pubsub::Service(node.clone())).max_decoding_message_size(usize::MAX))
        .add_service(RelayServer::new(pubsub::Service(node.clone())))
        .add_service(ClusterServer::new(cluster::Service(node.clone())))
        .add_service(AdminServer::new(admin::Service(node.clone())))
        .add_service(EvictionServer::new(eviction::Service(node.clone())))
        .add_service(health)
        .add_service(reflection().build_v1().expect("the descriptors are built in"))
        .add_service(reflection().build_v1alpha().expect("the descriptors are built in"))
        .prepare();
    let server = Server::builder()
        .initial_stream_window_size(WINDOW_BYTES)
        .initial_connection_window_size(WINDOW_BYTES)
        .max_frame_size(1 << 20)
        .max_concurrent_streams(MAX_STREAMS)
        .http2_keepalive_interval(Some(Duration::from_secs(60)));
    let (mut incoming, gated) = (net::incoming(node.clone(), listener, Port::Grpc), node.clone());
    let connections = futures_util::stream::poll_fn(move |context| {
        incoming.poll_recv(context).map(|accepted| accepted.map(Ok::<_, std::io::Error>))
    });
    let service = tower::service_fn(move |request| gate::pass(gated.clone(), routes.clone(), request));
    if let Err(error) = server.serve_with_incoming_shutdown(service, connections, node.closing.cancelled()).await {
        tracing::error!(%error, "the gRPC port failed");
    }
}

/// gRPC health says what `/readyz` says.
async fn report_health(node: Arc<Node>, reporter: HealthReporter) {
    let mut readiness = node.ready.subscribe();
    loop {
        let status = if *readiness.borrow_and_update() { ServingStatus::Serving } else { ServingStatus::NotServing };
        for service in ["", cache_server::SERVICE_NAME, cluster_server::SERVICE_NAME] {
            reporter.set_service_status(service, status).await;
        }
        if readiness.changed().await.is_err() {
            return;
        }
    }
}
