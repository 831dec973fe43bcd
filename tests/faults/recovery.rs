//! `cachectl recover`, the one repair that needs an operator.

use crate::harness::Dataset;
use crate::support::{Cluster, eventually};

/// n0 and n1 of three voters come back wiped, and `asked` is told to recover.
async fn recover_through(asked: usize) {
    let mut cluster = Cluster::start(3, &["--replicas=2"]).await;
    let (cluster_id, cache) = (cluster.settle().await.cluster_id, cluster.client().await);
    let data = Dataset::spread(&cache).await;
    cluster[2].order("config set eviction lru").await;
    (0..2).for_each(|node| cluster[node].kill());
    for node in 0..2 {
        cluster[node].wipe();
        cluster.start_node(node);
    }
    for node in &cluster[..2] {
        eventually("it is stuck", async || node.log().contains("no Raft leader is in reach")).await;
    }

    assert_eq!(cluster[asked].ctl("recover --yes --json").await.json()["done"], true);
    let status = cluster.settle().await;
    assert_eq!((status.cluster_id, &*status.settings["eviction"]), (cluster_id, "lru"));
    assert!(status.nodes.len() == 3 && status.nodes.iter().all(|node| node.voter), "{status:?}");
    cluster[0].await_event("recovered").await;
    data.assert_intact(&cache).await;

    // The new voters make a quorum without the survivor.
    cluster[2].kill();
    cluster[0].await_state_of(&cluster[2], "down").await;
    data.assert_intact(&cache).await;
}

#[tokio::test]
async fn the_last_voter_recovers_the_cluster_with_its_keys_and_settings() {
    recover_through(2).await;
}

#[tokio::test]
async fn a_wiped_node_passes_the_recovery_to_the_one_with_state() {
    recover_through(0).await;
}

#[tokio::test]
async fn recovery_is_refused_while_a_majority_is_in_reach() {
    let mut cluster = Cluster::start(3, &[]).await;
    cluster[1].ctl("recover --yes").await.assert_fails(3, "needs no recovery");
    let [leader, other] = cluster.leader_first().await;
    cluster[leader].kill();
    cluster[other].ctl("recover").await.assert_fails(3, "needs no recovery");
    cluster[other].await_event("failover").await;
    cluster[other].assert_no_events(&["recovered"]).await;
}
