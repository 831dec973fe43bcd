//! What the SDK sends again, and what it must not, against a scripted node.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use ringcache_client::{Client, Error};
use ringcache_proto::v1::get_slot_map_response::{Node, Range};
use ringcache_proto::v1::value::Kind;
use ringcache_proto::v1::{self, ErrorCode, cache_server, cluster_server};
use tokio_stream::StreamExt;
use tonic::codegen::BoxStream;
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;
use tonic::{Request, Response, Status, Streaming};

enum Step {
    Answer(i64),
    Fail(ErrorCode),
    MoveTo(String),
    Break,
    CloseInOrder,
    Ignore,
}

/// Leads every slot, and takes the next step for each command that it receives.
#[derive(Clone)]
struct Scripted {
    address: String,
    steps: Arc<Mutex<std::vec::IntoIter<Step>>>,
}

impl Scripted {
    fn start(steps: Vec<Step>) -> Self {
        let incoming = TcpIncoming::bind("127.0.0.1:0".parse().unwrap()).unwrap();
        let node = Self {
            address: incoming.local_addr().unwrap().to_string(),
            steps: Arc::new(Mutex::new(steps.into_iter())),
        };
        let server = Server::builder()
            .add_service(cache_server::CacheServer::new(node.clone()))
            .add_service(cluster_server::ClusterServer::new(node.clone()));
        tokio::spawn(server.serve_with_incoming(incoming));
        node
    }

    async fn client(&self) -> Client {
        Client::connect([&self.address]).await.unwrap()
    }

    fn steps_left(&self) -> usize {
        self.steps.lock().unwrap().len()
    }
}

#[tonic::async_trait]
impl cluster_server::Cluster for Scripted {
    async fn get_slot_map(
        &self,
        _: Request<v1::GetSlotMapRequest>,
    ) -> Result<Response<v1::GetSlotMapResponse>, Status> {
        Ok(Response::new(v1::GetSlotMapResponse {
            nodes: vec![Node { address: self.address.clone(), up: true, ..Default::default() }],
            ranges: vec![Range { slots: Some(v1::SlotRange { first: 0, last: 16383 }), ..Default::default() }],
            ..Default::default()
        }))
    }
}

#[tonic::async_trait]
impl cache_server::Cache for Scripted {
    async fn pipeline(
        &self,
        request: Request<Streaming<v1::PipelineRequest>>,
    ) -> Result<Response<BoxStream<v1::PipelineResponse>>, Status> {
        let steps = self.steps.clone();
        Ok(Response::new(Box::pin(request.into_inner().map(move |request| {
            let id = request?.commands[0].id;
            let error = |code: ErrorCode, moved_to| {
                v1::Error { code: code.into(), message: "scripted".into(), moved_to }.into()
            };
            let value: v1::Value = match steps.lock().unwrap().next().expect("one command too many") {
                Step::Answer(integer) => Kind::Integer(integer).into(),
                Step::Fail(code) => error(code, String::new()),
                Step::MoveTo(address) => error(ErrorCode::Moved, address),
                Step::Break => return Err(Status::unavailable("scripted")),
                Step::CloseInOrder => return Ok(v1::PipelineResponse { closing: true, ..Default::default() }),
                Step::Ignore => return Ok(v1::PipelineResponse::default()),
            };
            Ok(v1::PipelineResponse { replies: vec![v1::Reply { id, value: Some(value) }], closing: false })
        }))))
    }
}

#[tokio::test]
async fn an_increment_whose_outcome_is_unknown_is_never_sent_again() {
    for step in [Step::Break, Step::Fail(ErrorCode::OutcomeUnknown)] {
        let node = Scripted::start(vec![step, Step::Answer(1)]);
        assert!(matches!(node.client().await.incr("a").await, Err(Error::OutcomeUnknown(_))));
        assert_eq!(node.steps_left(), 1);
    }
}

#[tokio::test]
async fn an_increment_that_certainly_did_not_run_is_sent_again() {
    let primary = Scripted::start(vec![Step::Answer(7)]);
    let node = Scripted::start(vec![
        Step::Fail(ErrorCode::Unavailable),
        Step::CloseInOrder,
        Step::MoveTo(primary.address.clone()),
    ]);
    assert_eq!(node.client().await.incr("a").await, Ok(7));
}

#[tokio::test]
async fn a_read_is_sent_again_after_a_broken_stream() {
    let node = Scripted::start(vec![Step::Break, Step::Fail(ErrorCode::OutcomeUnknown), Step::Answer(1)]);
    assert_eq!(node.client().await.exists("a").await, Ok(true));
}

#[tokio::test]
async fn a_call_ends_at_its_deadline_and_says_that_it_may_have_run() {
    let node = Scripted::start(vec![Step::Answer(1), Step::Ignore, Step::Answer(3)]);
    let cache = node.client().await;
    assert_eq!(cache.incr("a").await, Ok(1));
    assert_eq!(cache.with_timeout(Duration::from_millis(500)).incr("a").await, Err(Error::Timeout));
    assert_eq!(cache.incr("a").await, Ok(3));
}
