//! A stand-in for a node that leads every slot, for tests that must choose what arrives when.

use ringcache_proto::v1::get_slot_map_response::{Node, Range};
use ringcache_proto::v1::{self, PipelineRequest, PipelineResponse, cache_server, cluster_server};
use tonic::codegen::BoxStream;
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;
use tonic::{Request, Response, Status, Streaming};

struct Map(String);

struct Pipeline<F>(F);

/// Returns its address.
pub(crate) fn serve(
    pipeline: impl Fn(Streaming<PipelineRequest>) -> BoxStream<PipelineResponse> + Send + Sync + 'static,
) -> String {
    let incoming = TcpIncoming::bind("127.0.0.1:0".parse().unwrap()).unwrap().with_nodelay(Some(true));
    let address = incoming.local_addr().unwrap().to_string();
    let server = Server::builder()
        .add_service(cache_server::CacheServer::new(Pipeline(pipeline)))
        .add_service(cluster_server::ClusterServer::new(Map(address.clone())));
    tokio::spawn(server.serve_with_incoming(incoming));
    address
}

pub(crate) fn reply(id: u64, value: v1::Value) -> PipelineResponse {
    PipelineResponse { replies: vec![v1::Reply { id, value: Some(value) }], ..Default::default() }
}

#[tonic::async_trait]
impl cluster_server::Cluster for Map {
    async fn get_slot_map(
        &self,
        _: Request<v1::GetSlotMapRequest>,
    ) -> Result<Response<v1::GetSlotMapResponse>, Status> {
        Ok(Response::new(v1::GetSlotMapResponse {
            nodes: vec![Node { address: self.0.clone(), up: true, ..Default::default() }],
            ranges: vec![Range { slots: Some(v1::SlotRange { first: 0, last: 16383 }), ..Default::default() }],
            ..Default::default()
        }))
    }
}

#[tonic::async_trait]
impl<F> cache_server::Cache for Pipeline<F>
where
    F: Fn(Streaming<PipelineRequest>) -> BoxStream<PipelineResponse> + Send + Sync + 'static,
{
    async fn pipeline(
        &self,
        request: Request<Streaming<PipelineRequest>>,
    ) -> Result<Response<BoxStream<PipelineResponse>>, Status> {
        Ok(Response::new(self.0(request.into_inner())))
    }
}
