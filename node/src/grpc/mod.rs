//! The gRPC port: the `Cache`, `PubSub`, `Cluster`, `Admin` and `Eviction` services, health and reflection.

mod admin;
mod cache;
mod cluster;
mod dispatch;
mod eviction;
mod pipeline;
mod pubsub;

use std::sync::Arc;
use std::time::Duration;

use ringcache_proto::v1::admin_server::AdminServer;
use ringcache_proto::v1::cache_server::{self, CacheServer};
use ringcache_proto::v1::cluster_server::{self, ClusterServer};
use ringcache_proto::v1::eviction_server::EvictionServer;
use ringcache_proto::v1::pub_sub_server::PubSubServer;
use ringcache_proto::v1::relay_server::RelayServer;
use tokio::net::TcpListener;
use tonic::transport::Server;
use tonic_health::ServingStatus;
use tonic_health::server::HealthReporter;

use crate::command::MAX_REQUEST_BYTES;
use crate::net;
use crate::node::Node;
use crate::view::View;

/// The largest command, and room for the smaller ones that may share its message.
const MAX_MESSAGE_BYTES: usize = MAX_REQUEST_BYTES + (16 << 20);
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
    let connections = futures_util::stream::unfold(listener, |listener| async {
        Some((Ok::<_, std::io::Error>(net::accept(&listener).await.0), listener))
    });
    let server = Server::builder()
        .initial_stream_window_size(WINDOW_BYTES)
        .initial_connection_window_size(WINDOW_BYTES)
        .max_frame_size(1 << 20)
        .max_concurrent_streams(MAX_STREAMS)
        .http2_keepalive_interval(Some(Duration::from_secs(60)))
        .add_service(CacheServer::new(cache::Service(node.clone())).max_decoding_message_size(MAX_MESSAGE_BYTES))
        .add_service(PubSubServer::new(pubsub::Service(node.clone())).max_decoding_message_size(MAX_MESSAGE_BYTES))
        .add_service(RelayServer::new(pubsub::Service(node.clone())))
        .add_service(ClusterServer::new(cluster::Service(node.clone())))
        .add_service(AdminServer::new(admin::Service(node.clone())))
        .add_service(EvictionServer::new(eviction::Service(node.clone())))
        .add_service(health)
        .add_service(reflection().build_v1().expect("the descriptors are built in"))
        .add_service(reflection().build_v1alpha().expect("the descriptors are built in"));
    if let Err(error) = server.serve_with_incoming_shutdown(connections, node.closing.cancelled()).await {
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
