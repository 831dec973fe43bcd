//! What the SDK sends again, and what it must not, against a scripted node.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use ringcache_client::{Client, Error};
use ringcache_proto::v1::value::Kind;
use ringcache_proto::v1::{self, ErrorCode};
use tokio_stream::StreamExt;
use tonic::Status;

use crate::mock;

enum Step {
    Answer(i64),
    Fail(ErrorCode),
    MoveTo(String),
    Break,
    CloseInOrder,
    Ignore,
}

/// Takes the next step for each command that it receives.
struct Scripted {
    address: String,
    steps: Arc<Mutex<std::vec::IntoIter<Step>>>,
}

impl Scripted {
    fn start(steps: Vec<Step>) -> Self {
        let steps = Arc::new(Mutex::new(steps.into_iter()));
        let left = steps.clone();
        let address = mock::serve(move |requests| {
            let left = left.clone();
            Box::pin(requests.map(move |request| {
                let id = request?.commands[0].id;
                left.lock().unwrap().next().expect("one command too many").response(id)
            }))
        });
        Self { address, steps }
    }

    async fn client(&self) -> Client {
        Client::connect([&self.address]).await.unwrap()
    }

    fn steps_left(&self) -> usize {
        self.steps.lock().unwrap().len()
    }
}

impl Step {
    fn response(self, id: u64) -> Result<v1::PipelineResponse, Status> {
        let error =
            |code: ErrorCode, moved_to| v1::Error { code: code.into(), message: "scripted".into(), moved_to }.into();
        Ok(match self {
            Self::Answer(integer) => mock::reply(id, Kind::Integer(integer).into()),
            Self::Fail(code) => mock::reply(id, error(code, String::new())),
            Self::MoveTo(address) => mock::reply(id, error(ErrorCode::Moved, address)),
            Self::Break => return Err(Status::unavailable("scripted")),
            Self::CloseInOrder => v1::PipelineResponse { closing: true, ..Default::default() },
            Self::Ignore => v1::PipelineResponse::default(),
        })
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
