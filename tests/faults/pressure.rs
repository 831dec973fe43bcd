//! Memory stays bounded, and copies converge, when followers fall behind or nodes are full.

use std::convert::Infallible;
use std::time::Duration;

use ringcache_client::Client;

use crate::harness::{Dataset, Network};
use crate::support::{Cluster, Node, PATIENCE, keys};

const MAX_MEMORY: &str = "--max-memory=16MiB";
const MAX_MEMORY_BYTES: u64 = 16 << 20;
/// Changes that a follower has taken before its primary has evicted for them.
const SLACK_BYTES: u64 = 2 << 20;
/// The program itself, its threads, and requests on their way.
const PROCESS_BYTES: u64 = 64 << 20;

async fn assert_bounded(node: &Node) {
    let mut redis = node.cluster_port().await;
    let (used, resident) = (redis.info("used_memory").await, redis.info("used_memory_rss").await);
    assert!(used <= MAX_MEMORY_BYTES + SLACK_BYTES, "{} uses {used} bytes", node.name);
    assert!(resident <= MAX_MEMORY_BYTES + PROCESS_BYTES, "{} has {resident} bytes resident", node.name);
}

/// Writes far more than a node's memory to slots of one primary and follower, between `hinder` and `release`.
async fn outrun_a_follower(cluster: &Cluster, hinder: impl Fn(usize, usize), release: impl Fn(usize)) {
    let [leader, primary, follower] = cluster.leader_first().await;
    let (cache, layout) = (cluster.client().await, cluster.layout().await);
    let shared = keys(10_000).into_iter().filter(|key| layout.copies_of(key) == [primary, follower]);
    let mut data = Dataset::new(shared.take(400), 10_000).stored(&cache).await;

    hinder(primary, follower);
    let mut was_dropped = false;
    let flood = async {
        for _ in 0..40 {
            data.rewrite(&cache).await.unwrap();
            assert_bounded(&cluster[primary]).await;
            let layout = cluster.layout_seen_by(leader).await;
            was_dropped |= data.keys.iter().any(|key| !layout.copies_of(key).contains(&follower));
        }
    };
    tokio::time::timeout(PATIENCE, flood).await.expect("the follower holds its primary back");
    assert!(was_dropped, "the follower stayed in sync");

    release(follower);
    data.assert_copies_agree(cluster).await;
    data.assert_intact(&cache).await;
    assert_bounded(&cluster[follower]).await;
}

#[tokio::test]
async fn a_paused_follower_costs_bounded_memory_and_catches_up() {
    let cluster = Cluster::start(3, &[MAX_MEMORY, "--heal-delay=1h"]).await;
    outrun_a_follower(&cluster, |_, node| cluster[node].pause(), |node| cluster[node].resume()).await;
}

#[tokio::test]
async fn a_slow_follower_costs_bounded_memory_and_catches_up() {
    let (cluster, network) = Network::start(3, &[MAX_MEMORY]).await;
    let slow_down = |primary, follower| network.slow_replication(primary, follower, Duration::from_millis(400));
    outrun_a_follower(&cluster, slow_down, |_| network.heal()).await;
    cluster[0].assert_no_events(&["down"]).await;
}

#[tokio::test]
async fn a_value_larger_than_the_replication_buffer_is_followed_and_copied() {
    // The buffers take a sixteenth of the memory, and the value a quarter.
    let mut cluster = Cluster::start(3, &[MAX_MEMORY]).await;
    let cache = cluster.client().await;
    let mut data = Dataset::new(keys(1), 4 << 20);
    for _ in 0..10 {
        data = data.stored(&cache).await;
    }
    data.assert_intact(&cache).await;
    data.assert_copies_agree(&cluster).await;
    cluster[0].assert_no_events(&["down"]).await;

    let primary = cluster.copies_of(&data.keys[0]).await[0];
    cluster[primary].kill();
    cluster.start_node(primary);
    data.assert_copies_agree(&cluster).await;
    data.assert_intact(&cache).await;
    for node in cluster.iter() {
        assert_bounded(node).await;
    }
}

/// Only a write that was on its way to a dying node may fail.
async fn keep_writing(data: &mut Dataset, cache: &Client) -> Infallible {
    loop {
        if let Err(error) = data.rewrite(cache).await {
            assert!(error.may_have_run(), "{error}");
        }
    }
}

async fn change_a_full_cluster(change: impl FnOnce(&mut Cluster)) {
    let mut cluster = Cluster::start(3, &[MAX_MEMORY, "--heal-delay=0s"]).await;
    let cache = cluster.client().await;
    let mut data = Dataset::new(keys(40_000), 1000).stored(&cache).await;
    for node in cluster.iter() {
        assert!(node.stats().await.evicted_keys > 0, "{} is not full", node.name);
    }

    change(&mut cluster);
    tokio::select! {
        never = keep_writing(&mut data, &cache) => match never {},
        _ = cluster.settle() => {}
    }
    let data = data.stored(&cache).await;
    for node in cluster.running() {
        assert_bounded(node).await;
    }
    data.assert_copies_agree(&cluster).await;
    let kept = data.keys.len() - data.missing(&cache).await.len();
    let room = cluster.running().count() * MAX_MEMORY_BYTES as usize / 2 / 1000;
    assert!(kept > room / 2, "only {kept} keys are left, with room for about {room}");
}

#[tokio::test]
async fn full_nodes_share_their_slots_with_one_that_joins() {
    change_a_full_cluster(|cluster| {
        let joiner = cluster.add();
        cluster.start_node(joiner);
    })
    .await;
}

#[tokio::test]
async fn full_nodes_evict_to_take_the_slots_of_one_that_dies() {
    change_a_full_cluster(|cluster| cluster[1].kill()).await;
}
