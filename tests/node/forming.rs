use ringcache_client::Bytes;

use crate::support::{Cluster, Node, eventually, keys, until};

#[tokio::test]
async fn seeds_form_one_balanced_cluster_but_only_once_all_of_them_answer() {
    let mut cluster = Cluster::plan(3, &[]);
    cluster.start_node(0);
    cluster.start_node(2);
    eventually("the first seed has waited", async || cluster[0].log().contains("waiting for every seed")).await;
    assert_eq!(cluster[0].http_status("/healthz").await, Some(200));
    assert_eq!(cluster[0].http_status("/readyz").await, Some(503));
    assert_eq!(cluster[0].status().await.unwrap().cluster_id, 0);

    cluster.start_node(1);
    let status = cluster.settle().await;
    assert!(status.nodes.iter().all(|node| node.voter && node.primary_slots <= 16384 * 106 / 300));
    assert_eq!(status.nodes.iter().map(|node| node.primary_slots).sum::<u32>(), 16384);
    assert_eq!(status.nodes.iter().map(|node| node.follower_slots).sum::<u32>(), 16384);
}

#[tokio::test]
async fn a_node_without_seeds_can_be_joined_and_shares_its_keys_and_settings() {
    let founder = Node::alone(&["--eviction", "lru"]).await;
    let (cache, keys) = (founder.client().await, keys(5000));
    cache.mset(keys.iter().map(|key| (key, key))).await.unwrap();

    let mut joiner = Node::new("joiner", &["--seeds", &founder.address(), "--eviction", "noeviction"]);
    joiner.start();
    joiner.await_ready().await;
    let status = until("both are settled", async || joiner.status().await.filter(|status| status.settled)).await;
    assert_eq!(status.settings["eviction"], "lru");
    let stats = joiner.stats().await;
    assert!(stats.follower_keys > 2000 && stats.databases[0].keys + stats.follower_keys == 5000);
    assert_eq!(
        cache.mget(&keys).await.unwrap(),
        keys.into_iter().map(|key| Some(Bytes::from(key))).collect::<Vec<_>>()
    );
}

#[tokio::test]
async fn a_second_node_with_a_running_nodes_name_is_turned_away() {
    let first = Node::alone(&[]).await;
    let mut twin = Node::new("solo", &["--seeds", &first.address()]);
    twin.start();
    eventually("it says why", async || twin.log().contains("already running")).await;
    assert_eq!(first.status().await.unwrap().nodes.len(), 1);
    assert_eq!(first.client().await.incr("a").await, Ok(1));
}

#[tokio::test]
async fn followers_take_over_with_values_deadlines_and_deletes() {
    let mut cluster = Cluster::start(3, &[]).await;
    let (cache, keys) = (cluster.client().await.with_database(1), keys(3000));
    cache.mset(keys.iter().map(|key| (key, key))).await.unwrap();
    cache.del_many(&keys[2000..]).await.unwrap();
    let mut deadlines = Vec::new();
    for key in &keys[..100] {
        cache.expire(key, std::time::Duration::from_secs(3600)).await.unwrap();
        deadlines.push(cache.with_ack(ringcache_client::Ack::Sync).expire_time(key).await.unwrap());
    }
    assert_eq!(cluster.await_replication(1).await, 2000);

    let leader = cluster.leader().await;
    cluster[leader].kill();
    let expected: Vec<_> = (0..3000).map(|index| (index < 2000).then(|| Bytes::from(keys[index].clone()))).collect();
    assert_eq!(cache.mget(&keys).await.unwrap(), expected);
    for (key, deadline) in keys.iter().zip(deadlines) {
        assert_eq!(cache.expire_time(key).await.unwrap(), deadline);
    }
}
