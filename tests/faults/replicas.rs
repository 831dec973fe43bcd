//! How many copies there are, and what they are good for.

use ringcache_client::{Ack, Client, Error};

use crate::harness::Dataset;
use crate::support::{Cluster, eventually};

#[tokio::test]
async fn two_replicas_survive_two_deaths_at_once() {
    let mut cluster = Cluster::start(5, &["--replicas=2", "--heal-delay=0s"]).await;
    let cache = cluster.client().await;
    let data = Dataset::spread(&cache).await;
    assert_eq!(cluster.await_replication(2).await, 2000);

    for victim in cluster.leader_first::<2>().await {
        cluster[victim].kill();
    }
    data.assert_intact(&cache).await;
    data.assert_copies_agree(&cluster).await;
    assert_eq!(cluster.await_replication(2).await, 2000);
}

#[tokio::test]
async fn four_replicas_survive_a_crash_of_all_but_one_node() {
    let mut cluster = Cluster::start(5, &["--replicas=4"]).await;
    let cache = cluster.client().await;
    let data = Dataset::spread(&cache).await;
    assert_eq!(cluster.await_replication(4).await, 2000);

    (0..4).for_each(|victim| cluster[victim].kill());
    (0..4).for_each(|victim| cluster.start_node(victim));
    data.assert_copies_agree(&cluster).await;
    data.assert_intact(&cache).await;
    assert_eq!(cluster.await_replication(4).await, 2000);
}

#[tokio::test]
async fn the_number_of_replicas_changes_in_a_running_cluster() {
    let cluster = Cluster::start(3, &["--replicas=0"]).await;
    let cache = cluster.client().await;
    let data = Dataset::spread(&cache).await;
    // Three nodes can hold no more than three copies.
    for (replicas, followers) in [(4, 2), (1, 1), (0, 0)] {
        cluster[0].order(&format!("config set replicas {replicas}")).await;
        assert!(cluster.layout_seen_by(0).await.0.iter().all(|copies| copies.len() == followers + 1));
        assert_eq!(cluster.await_replication(followers as u64).await, 2000);
        data.assert_intact(&cache).await;
    }
}

#[tokio::test]
async fn min_copies_refuses_writes_but_not_reads_until_the_follower_is_back() {
    let mut cluster = Cluster::start(3, &["--min-copies=2", "--heal-delay=1h"]).await;
    let (short, whole) = (cluster.key_on(&[0, 1]).await, cluster.key_on(&[0, 2]).await);
    let cache = cluster.client().await;
    assert_eq!(cache.incr(&short).await, Ok(1));

    cluster[1].kill();
    cluster[0].await_state_of(&cluster[1], "down").await;
    let refusal = cache.incr(&short).await;
    assert!(matches!(&refusal, Err(Error::Unavailable(why)) if why.starts_with("NOREPLICAS")), "{refusal:?}");
    assert!(cluster[2].plain().await.run(&format!("DEL {short}")).await.is_error("NOREPLICAS"));
    assert_eq!(cache.get(&short).await.unwrap().unwrap(), "1");
    assert_eq!(cache.incr(&whole).await, Ok(1));

    cluster.start_node(1);
    cluster.settle().await;
    assert_eq!(cache.incr(&short).await, Ok(2));
}

#[tokio::test]
async fn followers_answer_reads_only_on_request_and_never_sync_ones() {
    let mut cluster = Cluster::start(3, &[]).await;
    let (cache, key) = (cluster.client().await.with_local_reads(false), cluster.key_on(&[0, 1]).await);
    cache.with_ack(Ack::Sync).set(&key, "value").await.unwrap();
    let spreading = cache.with_follower_reads(true);
    let follower_hits = async |reader: &Client| {
        let before = cluster[1].stats().await.hits;
        for _ in 0..20 {
            assert_eq!(reader.get(&key).await.unwrap().unwrap(), "value");
        }
        cluster[1].stats().await.hits - before
    };
    assert_eq!(follower_hits(&cache).await, 0);
    assert_eq!(follower_hits(&spreading.with_ack(Ack::Sync)).await, 0);
    assert!((1..20).contains(&follower_hits(&spreading).await));

    cluster[0].order("config set ack sync").await;
    eventually("the follower has the setting", async || cluster[1].status().await.unwrap().settings["ack"] == "sync")
        .await;
    assert_eq!(follower_hits(&spreading).await, 0);

    cluster[1].kill();
    for _ in 0..20 {
        assert_eq!(spreading.with_ack(Ack::Async).get(&key).await.unwrap().unwrap(), "value");
    }
}
