//! The cluster repairs itself.

use crate::harness::Dataset;
use crate::support::Cluster;

#[tokio::test]
async fn copies_are_rebuilt_after_the_delay_and_a_returning_node_gets_its_slots_back() {
    let mut cluster = Cluster::start(3, &["--heal-delay=2s"]).await;
    let (cache, before) = (cluster.client().await, cluster.layout().await);
    let data = Dataset::spread(&cache).await;

    cluster[2].kill();
    assert!(cluster.layout().await.0.iter().all(|copies| copies.len() == 2 && !copies.contains(&2)));
    let (down, healing) = (cluster[0].await_event("down").await, cluster[0].await_event("healing").await);
    // Events are stamped by the wall clock, a little after the decision.
    assert!(healing.unix_ms >= down.unix_ms + 1900, "{down:?}, then {healing:?}");
    let data = data.stored(&cache).await;

    cluster.start_node(2);
    assert!(cluster.layout().await == before);
    data.assert_intact(&cache).await;
    data.assert_copies_agree(&cluster).await;
}

#[tokio::test]
async fn nothing_is_copied_elsewhere_for_a_node_that_returns_within_the_delay() {
    let mut cluster = Cluster::start(3, &["--heal-delay=1h"]).await;
    let (cache, before) = (cluster.client().await, cluster.layout().await);
    let data = Dataset::spread(&cache).await;

    cluster[2].kill();
    cluster[0].await_event("failover").await;
    let data = data.stored(&cache).await;
    let meanwhile = cluster.layout_seen_by(0).await;
    for (before, meanwhile) in before.0.iter().zip(&meanwhile.0) {
        assert!(before.iter().filter(|&&node| node != 2).eq(meanwhile), "{before:?} became {meanwhile:?}");
    }

    cluster.start_node(2);
    assert!(cluster.layout().await == before);
    data.assert_intact(&cache).await;
    cluster[0].assert_no_events(&["healing"]).await;
}

#[tokio::test]
async fn voters_are_replaced_so_a_cluster_outlives_all_that_it_began_with() {
    let mut cluster = Cluster::start(3, &["--heal-delay=0s"]).await;
    let cache = cluster.client().await;
    let data = Dataset::spread(&cache).await;
    for victim in cluster.leader_first::<3>().await {
        let heir = cluster.add();
        cluster.start_node(heir);
        assert!(!cluster.settle().await.nodes[heir].voter);
        cluster[victim].kill();
        let status = cluster.settle().await;
        assert!(status.nodes.iter().all(|node| node.voter == (node.state == "up")), "{status:?}");
        data.assert_intact(&cache).await;
    }
}
