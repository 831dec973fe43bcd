//! Redis clients' subscriptions, on a cluster that changes under them.

use ringcache_proto::slot_of;
use rustix::process::Signal;

use super::{STEADY, ask, await_answer, hand_over, next, subscribed};
use crate::support::{Cluster, Resp, until};

#[tokio::test]
async fn every_node_knows_of_a_change_once_it_is_acknowledged() {
    let cluster = Cluster::start(3, STEADY).await;
    let (mut subscriber, mut publishers) =
        (cluster[0].plain().await, [cluster[1].plain().await, cluster[2].plain().await]);
    for round in 0..100 {
        let publisher = &mut publishers[round % 2];
        assert_eq!(ask(&mut subscriber, &format!("SUBSCRIBE c{round}")).await, format!("subscribe c{round} 1"));
        assert_eq!(publisher.run(&format!("PUBLISH c{round} m")).await, 1);
        assert_eq!(next(&mut subscriber).await, format!("message c{round} m"));
        assert_eq!(ask(&mut subscriber, "UNSUBSCRIBE").await, format!("unsubscribe c{round} 0"));
        assert_eq!(publisher.run(&format!("PUBLISH c{round} m")).await, 0);
    }
}

#[tokio::test]
async fn messages_arrive_in_order_once_for_each_subscription_and_are_counted_everywhere() {
    let cluster = Cluster::start(3, STEADY).await;
    let mut subscribers = Vec::new();
    for node in [0, 1, 1, 2] {
        let mut subscriber = subscribed(cluster[node].cluster_port().await, "subscribe news").await;
        assert_eq!(ask(&mut subscriber, "PSUBSCRIBE n*").await, "psubscribe n* 2");
        subscribers.push(subscriber);
    }
    let mut publisher = cluster[0].plain().await;
    assert_eq!(ask(&mut publisher, "PUBSUB NUMSUB news none").await, "news 4 none 0");
    assert_eq!(ask(&mut publisher, "PUBSUB CHANNELS n*").await, "news");
    assert_eq!(ask(&mut publisher, "PUBSUB CHANNELS x*").await, "");
    assert_eq!(publisher.run("PUBSUB NUMPAT").await, 1);

    let counts = publisher.pipeline((0..2000).map(|index| format!("PUBLISH news {index}"))).await;
    assert!(counts.iter().all(|count| *count == 8));
    for subscriber in &mut subscribers {
        for index in 0..2000 {
            assert_eq!(next(subscriber).await, format!("message news {index}"));
            assert_eq!(next(subscriber).await, format!("pmessage n* news {index}"));
        }
        assert_eq!(ask(subscriber, "PING end").await, "pong end");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_moved_slot_sends_only_cluster_clients_of_its_sharded_channels_elsewhere() {
    let cluster = Cluster::start(3, STEADY).await;
    let name = cluster.key_on(&[0, 1]).await;
    let moved_to =
        |node: usize| format!("MOVED {} 127.0.0.1:{}", slot_of(name.as_bytes()), cluster[node].ports.cluster);
    let (ssubscribe, spublish) = (format!("ssubscribe {name}"), format!("SPUBLISH {name} m"));
    let mut elsewhere = cluster[1].cluster_port().await;
    assert_eq!(ask(&mut elsewhere, &ssubscribe).await, moved_to(0));
    assert_eq!(ask(&mut elsewhere, &spublish).await, moved_to(0));
    assert!(elsewhere.run("SSUBSCRIBE a b").await.is_error("CROSSSLOT"));

    let mut routed = subscribed(cluster[0].cluster_port().await, &ssubscribe).await;
    let mut plain = subscribed(cluster[0].plain().await, &ssubscribe).await;
    let mut unsharded = subscribed(cluster[0].cluster_port().await, &format!("subscribe {name}")).await;
    hand_over(&cluster, 0).await;
    assert_eq!(next(&mut routed).await, format!("sunsubscribe {name} 0"));
    assert_eq!(ask(&mut routed, &ssubscribe).await, moved_to(1));

    cluster.settle().await;
    let mut routed = subscribed(cluster[1].cluster_port().await, &ssubscribe).await;
    assert_eq!(elsewhere.run(&spublish).await, 2);
    assert_eq!(elsewhere.run(&format!("PUBLISH {name} m")).await, 1);
    assert_eq!(next(&mut routed).await, format!("smessage {name} m"));
    assert_eq!(next(&mut plain).await, format!("smessage {name} m"));
    assert_eq!(next(&mut unsharded).await, format!("message {name} m"));
}

#[tokio::test]
async fn subscriptions_outlive_the_death_and_return_of_the_publishers_node() {
    let mut cluster = Cluster::start(3, &[]).await;
    let name = cluster.key_on(&[0, 1]).await;
    let (ssubscribe, spublish) = (format!("ssubscribe {name}"), format!("SPUBLISH {name} m"));
    let mut survivor = subscribed(cluster[2].plain().await, &ssubscribe).await;
    let mut casualty = subscribed(cluster[0].plain().await, &ssubscribe).await;

    cluster[0].kill();
    assert_eq!(casualty.read().await, Resp::Closed);
    cluster.settle().await;
    await_answer(&cluster[1], &format!("PUBSUB SHARDNUMSUB {name}"), &format!("{name} 1")).await;
    let heir = cluster.copies_of(&name).await[0];
    assert_eq!(cluster[heir].cluster_port().await.run(&spublish).await, 1);
    assert_eq!(next(&mut survivor).await, format!("smessage {name} m"));

    cluster.start_node(0);
    publish_once_joined(&cluster, 0, &spublish).await;
    assert_eq!(next(&mut survivor).await, format!("smessage {name} m"));
    let newcomer = cluster.add();
    cluster.start_node(newcomer);
    publish_once_joined(&cluster, newcomer, &spublish).await;
    assert_eq!(next(&mut survivor).await, format!("smessage {name} m"));
}

/// Publishes on a node that has just been started, until there is one receiver.
async fn publish_once_joined(cluster: &Cluster, node: usize, publish: &str) {
    until("it has joined", async || cluster[node].status().await).await;
    await_answer(&cluster[node], publish, "1").await;
}

#[tokio::test]
async fn a_paused_node_holds_up_nobody_and_its_subscribers_carry_on_afterwards() {
    let cluster = Cluster::start(3, &[]).await;
    let name = cluster.key_on(&[2]).await;
    let mut paused = subscribed(cluster[2].plain().await, "subscribe news").await;
    let mut routed = subscribed(cluster[2].cluster_port().await, &format!("ssubscribe {name}")).await;
    cluster[2].signal(Signal::STOP);
    let mut awake = subscribed(cluster[1].plain().await, "subscribe news").await;
    await_answer(&cluster[0], "PUBSUB NUMSUB news", "news 1").await;
    let mut publisher = cluster[0].plain().await;
    assert_eq!(publisher.run("PUBLISH news first").await, 1);
    assert_eq!(next(&mut awake).await, "message news first");
    // A read waits for the failover.
    assert_eq!(publisher.run(&format!("GET {name}")).await, Resp::Null);

    cluster[2].signal(Signal::CONT);
    assert_eq!(next(&mut routed).await, format!("sunsubscribe {name} 0"));
    await_answer(&cluster[0], "PUBSUB NUMSUB news", "news 2").await;
    assert_eq!(publisher.run("PUBLISH news second").await, 2);
    assert_eq!(next(&mut paused).await, "message news second");
}
