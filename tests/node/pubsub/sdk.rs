//! The SDK's subscriptions, and with them the gRPC service.

use ringcache_client::{Client, Error, Missed, Subscription, Topic};
use ringcache_proto::v1::pub_sub_client::PubSubClient;
use ringcache_proto::v1::subscription_event::Kind;
use ringcache_proto::v1::{self, PublishRequest, SubscribeRequest};
use rustix::process::Signal;
use tokio_stream::StreamExt;

use super::{STEADY, await_answer, hand_over, next, receive, subscribed};
use crate::support::{Cluster, Node, eventually};

/// Publishes until a message arrives, past any reports of a gap.
async fn assert_resumes(cache: &Client, subscription: &mut Subscription, channel: &str) {
    let publish = eventually("a message arrives", async || {
        let _ = cache.publish(channel, "again").await;
        false
    });
    let read = async { while receive(subscription).await != Ok(format!("{channel} again")) {} };
    tokio::select! {
        () = publish => {}
        () = read => {}
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn topics_come_and_go_and_a_move_loses_nothing() {
    let cluster = Cluster::start(3, STEADY).await;
    let (cache, name) = (cluster.client().await, cluster.key_on(&[0]).await);
    let mut redis = subscribed(cluster[1].plain().await, "subscribe news").await;
    assert_eq!(cache.publish("news", "before").await, Ok(1));
    assert_eq!(next(&mut redis).await, "message news before");

    let mut subscription = cache.subscribe(["news"]).await.unwrap();
    assert_eq!(cache.publish("news", "unread").await, Ok(2));
    subscription.add([Topic::pattern("alert.*"), Topic::sharded(&name)]).await.unwrap();
    assert_eq!(cache.publish("alert.fire", "hot").await, Ok(1));
    assert_eq!(receive(&mut subscription).await.unwrap(), "news unread");
    let alert = subscription.next().await.unwrap().unwrap();
    assert_eq!((alert.topic, &*alert.channel), (Topic::pattern("alert.*"), &b"alert.fire"[..]));

    cache.publish("news", "discarded").await.unwrap();
    subscription.remove(["news"]);
    hand_over(&cluster, 0).await;
    for index in 0..100 {
        assert_eq!(cache.publish_sharded(&name, index.to_string()).await, Ok(1));
    }
    for index in 0..100 {
        assert_eq!(receive(&mut subscription).await, Ok(format!("{name} {index}")));
    }
    await_answer(&cluster[2], "PUBSUB NUMSUB news", "news 1").await;
    drop(subscription);
    await_answer(&cluster[2], "PUBSUB NUMPAT", "0").await;
}

/// Some of the subscriptions are on the node that fails, and some are not.
async fn assert_gap_and_recovery(fail: impl FnOnce(&mut Node)) {
    let mut cluster = Cluster::start(3, &[]).await;
    let (cache, mut subscriptions) = (cluster.client().await, Vec::new());
    // They go to the nodes in turn.
    for channel in ["a", "b", "c", "d", "e", "f"] {
        subscriptions.push((channel, cache.subscribe([channel]).await.unwrap()));
    }
    fail(&mut cluster[0]);
    for (channel, subscription) in &mut subscriptions {
        assert_eq!(receive(subscription).await, Err(Missed));
        assert_resumes(&cache, subscription, channel).await;
    }
}

#[tokio::test]
async fn subscriptions_report_a_gap_and_carry_on_when_a_node_dies() {
    assert_gap_and_recovery(Node::kill).await;
}

#[tokio::test]
async fn subscriptions_report_a_gap_and_carry_on_when_a_node_hangs() {
    assert_gap_and_recovery(|node| node.signal(Signal::STOP)).await;
}

#[tokio::test]
async fn a_subscription_waits_for_its_only_node_to_restart() {
    let mut node = Node::alone(&[]).await;
    let cache = node.client().await;
    let mut subscription = cache.subscribe(["news"]).await.unwrap();
    node.stop().await;
    node.start();
    assert_eq!(receive(&mut subscription).await, Err(Missed));
    assert_resumes(&cache, &mut subscription, "news").await;
}

#[tokio::test]
async fn a_reader_that_falls_behind_is_told_and_a_refusal_changes_nothing() {
    let node = Node::alone(&["--max-memory", "32MiB"]).await;
    let cache = node.client().await;
    let mut subscription = cache.subscribe(["flood"]).await.unwrap();
    let refused = subscription.add([Topic::channel("fine"), Topic::pattern([b'x'; 5000])]).await;
    assert!(matches!(refused, Err(Error::Rejected(_))), "{refused:?}");
    assert_eq!(subscription.topics().collect::<Vec<_>>(), [&Topic::channel("flood")]);

    eventually("the reader is dropped", async || cache.publish("flood", vec![0; 1 << 20]).await == Ok(0)).await;
    while subscription.recv().await.is_ok() {}
    assert_eq!(cache.publish("flood", "again").await, Ok(1));
    assert_eq!(receive(&mut subscription).await.unwrap(), "flood again");
}

#[tokio::test]
async fn a_grpc_caller_may_finish_sending_and_go_on_listening() {
    let node = Node::alone(&[]).await;
    let mut service = PubSubClient::new(node.dial().await.unwrap());
    let add = vec![v1::Topic { name: "news".into(), ..Default::default() }];
    let requests = tokio_stream::once(SubscribeRequest { add, id: 7, ..Default::default() });
    let mut responses = service.subscribe(requests).await.unwrap().into_inner();
    let mut next_event = async || responses.message().await.unwrap().unwrap().events.remove(0).kind.unwrap();
    assert!(matches!(next_event().await, Kind::Confirmation(answer) if answer.id == 7 && answer.refusal.is_empty()));

    let request = PublishRequest { channel: "news".into(), payload: "hello".into(), ..Default::default() };
    assert_eq!(service.publish(request).await.unwrap().into_inner().receivers, 1);
    assert!(matches!(next_event().await, Kind::Message(message) if message.payload == "hello"));
}
