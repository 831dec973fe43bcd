//! What a subscriber may cost.

use rustix::process::Signal;

use super::{STEADY, ask, await_answer, next, subscribed};
use crate::support::{Cluster, Node, Redis, Resp};

const SMALL: &[&str] = &["--max-memory", "32MiB"];
const PAYLOAD_BYTES: usize = 64 << 10;
/// Far more than the limits and the sockets' buffers hold.
const MAX_MESSAGES: usize = 2000;

fn publish(channel: &str) -> String {
    format!("PUBLISH {channel} {}", "x".repeat(PAYLOAD_BYTES))
}

/// Publishes while one subscriber keeps up, until it is the only one.
async fn flood(publisher: &mut Redis, reader: &mut Redis) {
    for _ in 0..MAX_MESSAGES {
        let receivers = publisher.run(&publish("flood")).await;
        assert_eq!(reader.read().await.items()[2].text().len(), PAYLOAD_BYTES);
        if receivers == 1 {
            return;
        }
    }
    panic!("the receiver that does not read was never dropped");
}

#[tokio::test]
async fn a_subscriber_that_does_not_read_is_disconnected_and_others_lose_nothing() {
    let node = Node::alone(SMALL).await;
    let mut slow = subscribed(node.plain().await, "subscribe flood").await;
    let mut reader = subscribed(node.plain().await, "subscribe flood").await;
    flood(&mut node.plain().await, &mut reader).await;
    assert!(node.log().contains("fell too far behind"));
    slow.await_close().await;
}

#[tokio::test]
async fn a_node_that_does_not_read_loses_its_messages_and_then_gets_new_ones() {
    let cluster = Cluster::start(3, &[STEADY, SMALL].concat()).await;
    let mut stalled = subscribed(cluster[2].plain().await, "subscribe flood").await;
    let mut reader = subscribed(cluster[1].plain().await, "subscribe flood").await;
    let mut publisher = cluster[0].plain().await;
    cluster[2].signal(Signal::STOP);
    flood(&mut publisher, &mut reader).await;
    cluster[2].signal(Signal::CONT);
    let publish_again = async {
        await_answer(&cluster[0], "PUBSUB NUMSUB flood", "flood 2").await;
        assert_eq!(publisher.run("PUBLISH flood last").await, 2);
    };
    tokio::join!(publish_again, async { while stalled.read().await.items()[2] != "last" {} });
}

#[tokio::test]
async fn subscriptions_past_a_limit_are_refused_whole() {
    let node = Node::alone(SMALL).await;
    let mut redis = subscribed(node.plain().await, "subscribe kept").await;
    let many = |count: usize| (0..count).map(|index| index.to_string()).collect::<Vec<_>>().join(" ");
    let refusals = [
        (format!("SUBSCRIBE a {}", "x".repeat(70_000)), "name is over the limit"),
        (format!("PSUBSCRIBE a {}", "x".repeat(5000)), "pattern is over the limit"),
        (format!("PSUBSCRIBE {}", many(17_000)), "at most 16384 different patterns"),
        (format!("SUBSCRIBE {}", many(20_000)), "an eighth of this node's --max-memory"),
    ];
    for (command, reason) in refusals {
        let reply = redis.run(&command).await;
        assert!(matches!(&reply, Resp::Error(message) if message.contains(reason)), "{reply:?}");
    }
    let mut publisher = node.plain().await;
    assert_eq!(ask(&mut publisher, "PUBSUB CHANNELS").await, "kept");
    assert_eq!(publisher.run("PUBLISH kept m").await, 1);
    assert_eq!(next(&mut redis).await, "message kept m");
}
