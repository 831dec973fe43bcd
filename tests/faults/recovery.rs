//! `cachectl recover`, the one repair that needs an operator.

use ringcache_proto::v1::StatusResponse;

use crate::harness::Dataset;
use crate::support::{Cluster, eventually};

/// Two of three voters come back wiped, which leaves the cluster's state with n2.
async fn wipe_the_majority(cluster: &mut Cluster) {
    (0..2).for_each(|node| cluster[node].kill());
    for node in 0..2 {
        cluster[node].wipe();
        cluster.start_node(node);
    }
    for node in &cluster[..2] {
        eventually("it is stuck", async || node.log().contains("no Raft leader is in reach")).await;
    }
}

async fn recover(cluster: &Cluster, asked: usize, before: StatusResponse) {
    assert_eq!(cluster[asked].ctl("recover --yes --json").await.json()["done"], true);
    let after = cluster.settle().await;
    assert_eq!((after.cluster_id, &after.settings), (before.cluster_id, &before.settings));
    assert!(after.nodes.len() == 3 && after.nodes.iter().all(|node| node.voter), "{after:?}");
    cluster[0].await_event("recovered").await;
}

#[tokio::test]
async fn the_last_voter_recovers_the_cluster_with_its_keys() {
    let mut cluster = Cluster::start(3, &["--replicas=2"]).await;
    let (before, cache) = (cluster.settle().await, cluster.client().await);
    let data = Dataset::spread(&cache).await;
    wipe_the_majority(&mut cluster).await;
    recover(&cluster, 2, before).await;
    data.assert_intact(&cache).await;

    // The new voters make a quorum without the survivor.
    cluster[2].kill();
    cluster[0].await_state_of(&cluster[2], "down").await;
    data.assert_intact(&cache).await;
}

#[tokio::test]
async fn a_wiped_node_recovers_the_settings_from_the_disk_of_one_that_restarted() {
    let mut cluster = Cluster::start(3, &[]).await;
    cluster[2].order("config set eviction lru").await;
    let before = cluster.settle().await;
    wipe_the_majority(&mut cluster).await;
    cluster[2].kill();
    cluster.start_node(2);
    cluster[2].await_status("it is running", |_| true).await;
    recover(&cluster, 0, before).await;
    Dataset::spread(&cluster.client().await).await.assert_copies_agree(&cluster).await;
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
