//! Life without a Raft quorum.

use std::time::Duration;

use ringcache_client::Ack;

use crate::harness::{Dataset, Network, Witness};
use crate::support::{Cluster, Node, eventually};

/// Leaves n0 and n1 of five voters, and returns once they know that there is no leader.
async fn pause_the_majority(cluster: &Cluster) {
    cluster[2..].iter().for_each(Node::pause);
    for node in &cluster[..2] {
        node.await_status("there is no leader", |status| status.leader.is_empty()).await;
    }
}

#[tokio::test]
async fn slots_whose_copies_reach_each_other_serve_on_while_orders_are_refused() {
    let cluster = Cluster::start(5, &["--loss-grace", "2m"]).await;
    let (cache, key) = (cluster.client().await.with_ack(Ack::Sync), cluster.key_on(&[0, 1]).await);
    let data = Dataset::spread(&cache).await;

    pause_the_majority(&cluster).await;
    let local = Dataset::tagged(&key, 100, 40).stored(&cache).await;
    // The refusal comes later than this timeout, which must not hide it.
    cluster[0].ctl("config set ack sync --timeout 1500ms").await.assert_fails(3, "no Raft leader");
    let local = local.stored(&cache).await;
    local.assert_intact(&cache).await;

    cluster[2..].iter().for_each(Node::resume);
    cluster.settle().await;
    local.assert_intact(&cache).await;
    data.assert_intact(&cache).await;
}

#[tokio::test]
async fn nodes_stop_serving_when_the_quorum_stays_away_and_lose_nothing_by_it() {
    let cluster = Cluster::start(5, &["--loss-grace", "5s"]).await;
    let (cache, key) = (cluster.client().await, cluster.key_on(&[0, 1]).await);
    let data = Dataset::spread(&cache).await;

    pause_the_majority(&cluster).await;
    eventually("the primary is not ready", async || cluster[0].http_status("/readyz").await == Some(503)).await;
    let hasty = cache.with_timeout(Duration::from_millis(500));
    eventually("it stops serving", async || hasty.get(&key).await.is_err()).await;

    cluster[2..].iter().for_each(Node::resume);
    cluster.settle().await;
    data.assert_intact(&cache).await;
    cluster[0].assert_no_events(&["slots-lost"]).await;
}

#[tokio::test]
async fn both_copies_in_a_minority_stop_before_the_majority_restarts_the_slot() {
    let (cluster, network) = Network::start(5, &["--loss-grace", "5s"]).await;
    // With the leader among them, they go longest before they know.
    let minority: [usize; 2] = cluster.leader_first().await;
    let witness = Witness::start(&cluster, &cluster.key_on(&minority).await).await;

    network.isolate(&minority);
    witness.await_writes(|node| node == minority[0]).await;
    witness.await_writes(|node| !minority.contains(&node)).await;
    assert!(witness.saw_empty_restart());
    witness.await_reads(minority[0]).await;

    network.heal();
    cluster.settle().await;
    witness.await_writes(|node| node == minority[0]).await;
    witness.assert_one_primary().await;
    cluster[minority[0]].await_event("slots-lost").await;
}
