//! SIGTERM costs a client nothing.

use rustix::process::Signal;

use crate::harness::{Dataset, Load};
use crate::support::{Cluster, keys};

async fn stop_together(cluster: &mut Cluster, nodes: &[usize]) {
    nodes.iter().for_each(|&node| cluster[node].signal(Signal::TERM));
    for &node in nodes {
        assert!(cluster[node].await_exit().await.success());
    }
}

/// The load is `async`, so only the handover keeps its last writes.
async fn stop_under_load(mut cluster: Cluster, nodes: &[usize]) {
    let cache = cluster.client().await;
    let (data, load) = (Dataset::spread(&cache).await, Load::start(&cache).await);
    stop_together(&mut cluster, nodes).await;
    load.await_round().await;
    let survivor = cluster.running().next().unwrap();
    survivor.assert_no_events(&["down", "failover", "slots-lost"]).await;
    // Only a leader with a quorum takes this.
    survivor.order("config set heal-delay 1h").await;

    nodes.iter().for_each(|&node| cluster.start_node(node));
    cluster.settle().await;
    load.assert_undisturbed().await;
    data.assert_intact(&cache).await;
    for &node in nodes {
        assert!(!cluster[node].log().contains("stopping before") && !cluster[node].log().contains("stopping without"));
    }
}

#[tokio::test]
async fn a_node_hands_over_its_slots() {
    let cluster = Cluster::start(3, &[]).await;
    let [_, follower] = cluster.leader_first().await;
    stop_under_load(cluster, &[follower]).await;
}

#[tokio::test]
async fn the_raft_leader_hands_over_its_leadership() {
    let cluster = Cluster::start(3, &[]).await;
    let leader = cluster.leader().await;
    stop_under_load(cluster, &[leader]).await;
}

#[tokio::test]
async fn the_only_voter_hands_over_its_vote() {
    let cluster = Cluster::start(2, &[]).await;
    let leader = cluster.leader().await;
    stop_under_load(cluster, &[leader]).await;
}

#[tokio::test]
async fn the_only_voter_hands_over_its_vote_even_to_a_draining_node() {
    let cluster = Cluster::start(2, &[]).await;
    let [leader, other] = cluster.leader_first().await;
    cluster[leader].order(&format!("node drain n{other}")).await;
    stop_under_load(cluster, &[leader]).await;
}

#[tokio::test]
async fn a_node_without_followers_copies_its_slots_first() {
    stop_under_load(Cluster::start(3, &["--replicas=0"]).await, &[1]).await;
}

#[tokio::test]
async fn half_of_six_nodes_stop_at_once_with_the_leader_among_them() {
    let cluster = Cluster::start(6, &[]).await;
    let nodes: [usize; 3] = cluster.leader_first().await;
    stop_under_load(cluster, &nodes).await;
}

#[tokio::test]
async fn two_of_three_nodes_stop_at_once() {
    let cluster = Cluster::start(3, &[]).await;
    let nodes: [usize; 2] = cluster.leader_first().await;
    stop_under_load(cluster, &nodes).await;
}

#[tokio::test]
async fn a_whole_cluster_stops_and_starts_again() {
    let mut cluster = Cluster::start(3, &[]).await;
    let (cluster_id, cache) = (cluster.settle().await.cluster_id, cluster.client().await);
    let data = Dataset::spread(&cache).await;
    // The nodes learn of each other's stops in another order each time.
    for _ in 0..3 {
        stop_together(&mut cluster, &[0, 1, 2]).await;
        cluster = cluster.launch().await;
        assert_eq!(cluster.settle().await.cluster_id, cluster_id);
    }
    assert!(cluster.iter().all(|node| !node.log().contains("--stop-timeout has passed")));
    assert_eq!(data.missing(&cache).await.len(), data.keys.len());
    data.stored(&cache).await.assert_copies_agree(&cluster).await;
}

#[tokio::test]
async fn a_handover_that_takes_too_long_ends_at_the_deadline() {
    let mut cluster = Cluster::start(2, &["--replicas=0", "--copy-rate=64KiB", "--stop-timeout=1s"]).await;
    let cache = cluster.client().await;
    let data = Dataset::new(keys(20_000), 1000).stored(&cache).await;
    cluster[1].stop().await;
    assert!(cluster[1].log().contains("--stop-timeout has passed"));
    cluster[0].await_event("slots-lost").await;
    assert!((1..12_000).contains(&data.missing(&cache).await.len()));
}
