//! Nodes that crash and come back.

use ringcache_client::{Ack, Client};

use crate::harness::{Alias, Dataset, Load};
use crate::support::{Cluster, Node, Ports, Resp, eventually, until};

/// The turns include the Raft leader, and the first seed, which founds a cluster if it finds none.
async fn restart_each_at_once(while_down: fn(&Node)) {
    let mut cluster = Cluster::start(3, &[]).await;
    let (cluster_id, cache) = (cluster.settle().await.cluster_id, cluster.client().await);
    let (data, load) = (Dataset::spread(&cache).await, Load::start(&cache.with_ack(Ack::Sync)).await);
    for victim in cluster.leader_first::<3>().await {
        cluster[victim].kill();
        while_down(&cluster[victim]);
        cluster.start_node(victim);
        data.assert_intact(&cache).await;
        cluster.settle().await;
        assert_eq!(cluster[victim].status().await.unwrap().cluster_id, cluster_id);
    }
    load.assert_nothing_lost().await;
    data.assert_intact(&cache).await;
    data.assert_copies_agree(&cluster).await;
    assert_eq!(cluster.settle().await.nodes.iter().filter(|node| node.voter).count(), 3);
    cluster[0].assert_no_events(&["slots-lost"]).await;
}

#[tokio::test]
async fn a_primary_that_is_back_at_once_wipes_no_follower() {
    restart_each_at_once(|_| {}).await;
}

#[tokio::test]
async fn a_primary_that_is_back_at_once_without_its_directory_founds_no_second_cluster() {
    restart_each_at_once(Node::wipe).await;
}

/// Five nodes keep their quorum without n0 and n1, which hold the only copies of the key.
async fn with_old_value(loss_grace: &str) -> (Cluster, Client, String) {
    let cluster = Cluster::start(5, &["--heal-delay", "1h", "--loss-grace", loss_grace]).await;
    let (cache, key) = (cluster.client().await.with_ack(Ack::Sync), cluster.key_on(&[0, 1]).await);
    cache.set(&key, "old").await.unwrap();
    (cluster, cache, key)
}

async fn overwrite_without_the_first_primary(cluster: &Cluster, cache: &Client, key: &str) {
    cluster[1].await_state_of(&cluster[0], "down").await;
    eventually("the follower takes a write", async || cache.set(key, "new").await.is_ok()).await;
}

/// The first answer that is not an error.
async fn read_through(node: &Node, key: &str) -> Resp {
    eventually("the node listens", async || node.status().await.is_some()).await;
    let mut redis = node.plain().await;
    until("the key is served", async || {
        Some(redis.run(&format!("GET {key}")).await).filter(|reply| !reply.is_error(""))
    })
    .await
}

#[tokio::test]
async fn a_primary_that_restarts_after_its_successor_died_serves_no_old_value() {
    let (mut cluster, cache, key) = with_old_value("5s").await;
    cluster[0].kill();
    overwrite_without_the_first_primary(&cluster, &cache, &key).await;
    cluster[1].kill();
    cluster.start_node(0);
    assert_eq!(read_through(&cluster[0], &key).await, Resp::Null);
    cluster[0].await_event("slots-lost").await;
}

#[tokio::test]
async fn a_primary_that_wakes_after_its_successor_died_serves_no_old_value() {
    let (mut cluster, cache, key) = with_old_value("5s").await;
    cluster[0].pause();
    overwrite_without_the_first_primary(&cluster, &cache, &key).await;
    cluster[1].kill();
    cluster[0].resume();
    assert_eq!(read_through(&cluster[0], &key).await, Resp::Null);
    cluster[0].await_event("slots-lost").await;
}

#[tokio::test]
async fn a_slot_waits_for_its_newest_copy_although_an_older_one_is_back() {
    let (cluster, cache, key) = with_old_value("never").await;
    cluster[0].pause();
    overwrite_without_the_first_primary(&cluster, &cache, &key).await;
    cluster[1].pause();
    cluster[0].resume();
    cluster[0].await_state_of(&cluster[1], "down").await;
    assert!(cluster[0].await_state_of(&cluster[0], "up").await.unavailable_slots > 0);

    cluster[1].resume();
    assert_eq!(read_through(&cluster[0], &key).await, "new");
    cluster.settle().await;
    assert_eq!(cache.get(&key).await.unwrap().unwrap(), "new");
}

async fn restart_all_elsewhere(readdress: impl FnOnce(&mut [Node])) {
    let mut cluster = Cluster::start(3, &[]).await;
    let (before, seed) = (cluster.settle().await, Alias::of(&cluster[0]).await);
    let cache = Client::connect([seed.address()]).await.unwrap();
    let data = Dataset::spread(&cache).await;
    cluster.iter_mut().for_each(Node::kill);
    readdress(&mut cluster);
    seed.point_at(&cluster[0]);

    let cluster = cluster.launch().await;
    let after = cluster.settle().await;
    assert_eq!((after.cluster_id, after.nodes.len()), (before.cluster_id, 3));
    for ((node, before), after) in cluster.iter().zip(before.nodes).zip(after.nodes) {
        assert_ne!(after.address, before.address);
        assert_eq!((after.address, after.primary_slots, after.voter), (node.address(), before.primary_slots, true));
    }
    assert_eq!(data.missing(&cache).await.len(), data.keys.len());
    data.stored(&cache).await.assert_copies_agree(&cluster).await;
}

#[tokio::test]
async fn a_cluster_that_restarts_on_new_addresses_heals_and_so_does_its_client() {
    // The old ports stay claimed, so that no other test's node answers on them.
    let mut old = Vec::new();
    restart_all_elsewhere(|nodes| {
        old.extend(nodes.iter_mut().map(|node| std::mem::replace(&mut node.ports, Ports::claim())));
    })
    .await;
}

#[tokio::test]
async fn a_cluster_whose_nodes_swap_addresses_heals_and_so_does_its_client() {
    restart_all_elsewhere(|nodes| {
        let [a, b, c] = nodes else { unreachable!() };
        std::mem::swap(&mut a.ports, &mut b.ports);
        std::mem::swap(&mut b.ports, &mut c.ports);
    })
    .await;
}
