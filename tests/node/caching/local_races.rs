//! Local copies, against a node whose messages come in the order that the test chooses.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use ringcache_client::{Client, ConnectOptions};
use ringcache_proto::v1::value::Kind;
use ringcache_proto::v1::{Invalidation, PipelineResponse, Value};
use tokio::sync::mpsc;
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::Status;

use crate::mock;
use crate::support::{HOUR, eventually, read_locally, until};

/// It answers any other command at once, with "fresh", and never sends an invalidation by itself.
struct Puppet {
    cache: Client,
    tracked_reads: Arc<Mutex<Vec<TrackedRead>>>,
}

struct TrackedRead {
    id: u64,
    stream: mpsc::UnboundedSender<Result<PipelineResponse, Status>>,
}

impl Puppet {
    async fn start(max_age: Duration) -> Self {
        let tracked_reads = Arc::<Mutex<Vec<TrackedRead>>>::default();
        let held = tracked_reads.clone();
        let address = mock::serve(move |mut requests| {
            let ((stream, responses), held) = (mpsc::unbounded_channel(), held.clone());
            tokio::spawn(async move {
                while let Ok(Some(request)) = requests.message().await {
                    for command in request.commands {
                        match command.track {
                            true => held.lock().unwrap().push(TrackedRead { id: command.id, stream: stream.clone() }),
                            false => drop(stream.send(Ok(mock::reply(command.id, Kind::Data("fresh".into()).into())))),
                        }
                    }
                }
            });
            Box::pin(UnboundedReceiverStream::new(responses))
        });
        Self { cache: ConnectOptions::new().local_max_age(max_age).connect([address]).await.unwrap(), tracked_reads }
    }

    /// Reads the key until the client asks for a copy.
    async fn tracked_read(&self) -> TrackedRead {
        until("the key is hot", async || {
            assert_eq!(self.get().await, "fresh");
            self.tracked_reads.lock().unwrap().pop()
        })
        .await
    }

    async fn copy(&self, ttl_ms: i64) -> TrackedRead {
        let read = self.tracked_read().await;
        read.answer(ttl_ms);
        assert_eq!(read_locally(&self.cache, "key").await.unwrap(), "copy");
        read
    }

    async fn get(&self) -> ringcache_client::Bytes {
        self.cache.get("key").await.unwrap().unwrap()
    }

    /// Returns once the client has dealt with everything that has been sent.
    async fn catch_up(&self) {
        self.cache.with_local_reads(false).get("other").await.unwrap();
        tokio::task::yield_now().await;
    }
}

impl TrackedRead {
    fn answer(&self, ttl_ms: i64) {
        let parts = [Kind::Data("copy".into()), Kind::Integer(ttl_ms), Kind::Integer(1)];
        self.stream.send(Ok(mock::reply(self.id, parts.into_iter().map(Value::from).collect()))).unwrap();
    }

    fn invalidate(&self) {
        let invalidations = vec![Invalidation { key: "key".into(), ..Default::default() }];
        self.stream.send(Ok(PipelineResponse { invalidations, ..Default::default() })).unwrap();
    }
}

#[tokio::test]
async fn an_invalidation_that_overtakes_the_reply_leaves_no_copy() {
    let node = Puppet::start(HOUR).await;
    let overtaken = node.tracked_read().await;
    overtaken.invalidate();
    // Not even when the key has become hot again meanwhile, and has an entry that waits to be filled.
    let next = node.tracked_read().await;
    overtaken.answer(-1);
    node.catch_up().await;
    assert_eq!(node.get().await, "fresh");

    next.answer(-1);
    node.catch_up().await;
    assert_eq!(node.get().await, "copy");
}

#[tokio::test]
async fn a_client_reads_its_own_write_before_the_invalidation_arrives() {
    let node = Puppet::start(HOUR).await;
    node.copy(-1).await;
    node.cache.execute(["SET", "key", "fresh"]).await.unwrap();
    assert_eq!(node.get().await, "fresh");
}

#[tokio::test]
async fn a_reply_from_before_the_clients_own_write_leaves_no_copy() {
    let node = Puppet::start(HOUR).await;
    let read = node.tracked_read().await;
    node.cache.execute(["SET", "key", "fresh"]).await.unwrap();
    read.answer(-1);
    node.catch_up().await;
    assert_eq!(node.get().await, "fresh");
}

#[tokio::test]
async fn a_broken_link_drops_its_copies() {
    let node = Puppet::start(HOUR).await;
    node.copy(-1).await.stream.send(Err(Status::unavailable("scripted"))).unwrap();
    eventually("the copy is gone", async || node.get().await == "fresh").await;
}

#[tokio::test]
async fn on_a_silent_link_a_copy_ends_at_its_ttl_or_its_greatest_age() {
    const BOUND: Duration = Duration::from_secs(2);
    for (max_age, ttl_ms) in [(BOUND, -1), (HOUR, BOUND.as_millis() as i64)] {
        let node = Puppet::start(max_age).await;
        let read = node.tracked_read().await;
        // The time counts from the request, however late the reply is.
        let end = Instant::now() + BOUND;
        tokio::time::sleep(BOUND / 4).await;
        read.answer(ttl_ms);
        assert_eq!(read_locally(&node.cache, "key").await.unwrap(), "copy");
        tokio::time::sleep_until(end.into()).await;
        assert_eq!(node.get().await, "fresh");
    }
}
