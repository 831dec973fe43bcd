//! Nodes come and go under load.

use crate::harness::{Dataset, Load};
use crate::support::Cluster;

#[tokio::test]
async fn growing_to_six_nodes_and_shrinking_back_disturbs_no_call() {
    let mut cluster = Cluster::start(3, &[]).await;
    let cache = cluster.client().await;
    let (data, load) = (Dataset::spread(&cache).await, Load::start(&cache).await);

    for _ in 0..3 {
        let joiner = cluster.add();
        cluster.start_node(joiner);
    }
    let grown = cluster.settle().await;
    assert!(grown.nodes.iter().all(|node| (2000..=2868).contains(&node.primary_slots)), "{grown:?}");
    assert_eq!(grown.nodes.iter().filter(|node| node.voter).count(), 5);
    load.await_round().await;

    // The first three go, and with them every seed that the client was given.
    for leaver in 0..3 {
        cluster[5].order(&format!("node remove n{leaver}")).await;
        assert!(cluster[leaver].await_exit().await.success());
    }
    let shrunk = cluster.settle().await;
    assert!(shrunk.nodes.len() == 3 && shrunk.nodes.iter().all(|node| node.voter), "{shrunk:?}");
    load.assert_undisturbed().await;
    data.assert_intact(&cache).await;
    data.assert_copies_agree(&cluster).await;
    cluster[5].assert_no_events(&["down", "failover", "slots-lost"]).await;
}

#[tokio::test]
async fn a_rolling_restart_that_waits_only_for_readiness_disturbs_no_call() {
    let mut cluster = Cluster::start(3, &[]).await;
    let cache = cluster.client().await;
    let (data, load) = (Dataset::spread(&cache).await, Load::start(&cache).await);
    for node in [0, 1, 2, 2, 1, 0] {
        cluster[node].stop().await;
        cluster.start_node(node);
        cluster[node].await_ready().await;
    }
    load.assert_undisturbed().await;
    data.assert_intact(&cache).await;
    data.assert_copies_agree(&cluster).await;
    cluster[0].assert_no_events(&["down", "failover", "slots-lost"]).await;
}

async fn assert_returns_as_new(mut cluster: Cluster, node: usize, data: Dataset) {
    let cache = cluster.client().await;
    let (before, data) = (cluster.settle().await, data.stored(&cache).await);
    assert!(before.nodes.iter().all(|listed| listed.name != cluster[node].name));

    cluster.start_node(node);
    let after = cluster.settle().await;
    let returned = &after.nodes[node];
    assert_eq!((after.cluster_id, &*returned.state, returned.weight), (before.cluster_id, "up", 1.0));
    assert!(returned.primary_slots > 3000, "{returned:?}");
    assert!(cluster[node].await_event("joined").await.version > before.version);
    data.assert_intact(&cache).await;
    data.assert_copies_agree(&cluster).await;
}

#[tokio::test]
async fn a_removed_leader_that_returns_with_its_directory_joins_as_new() {
    let mut cluster = Cluster::start(3, &[]).await;
    let (data, leader) = (Dataset::spread(&cluster.client().await).await, cluster.leader().await);
    cluster[leader].order(&format!("node weight n{leader} 2")).await;
    cluster[leader].order(&format!("node remove n{leader}")).await;
    assert!(cluster[leader].await_exit().await.success());
    assert_returns_as_new(cluster, leader, data).await;
}

#[tokio::test]
async fn a_voter_that_was_removed_while_dead_returns_with_its_directory_as_new() {
    let mut cluster = Cluster::start(4, &[]).await;
    let data = Dataset::spread(&cluster.client().await).await;
    let [leader, other] = cluster.leader_first().await;
    cluster[leader].kill();
    cluster[other].await_state_of(&cluster[leader], "down").await;
    cluster[other].order(&format!("node remove n{leader}")).await;
    assert_returns_as_new(cluster, leader, data).await;
}
