use ringcache_client::SetOptions;

use crate::support::{Cluster, Node, keys};

#[tokio::test]
async fn a_tag_or_a_prefix_deletes_its_keys_on_every_node_and_no_others() {
    let cluster = Cluster::start(3, &[]).await;
    let cache = cluster.client().await;
    for (index, key) in keys(200).iter().enumerate() {
        let options = SetOptions::new().tags([["even", "odd"][index % 2], "all"]);
        cache.set_with(key, "value", options.clone()).await.unwrap();
        cache.with_database(1).set_with(key, "value", options).await.unwrap();
    }
    assert_eq!(cache.invalidate_tag("even").await, Ok(100));
    assert_eq!(cache.invalidate_tag("even").await, Ok(0));
    assert_eq!(cache.invalidate_prefix("key:*").await, Ok(0));
    assert_eq!(cache.invalidate_prefix("key:1").await, Ok(56));
    assert_eq!(cluster[2].plain().await.run("INVALIDATE.TAG all").await, 44);
    assert_eq!(cluster.await_replication(1).await, 200);
}

#[tokio::test]
async fn tags_last_as_long_as_their_key() {
    let node = Node::alone(&[]).await;
    let mut redis = node.plain().await;
    for (commands, deleted) in [
        (&["SET key new"][..], 1),
        (&["APPEND key more", "EXPIRE key 100"], 1),
        (&["RENAME key other"], 1),
        (&["SET other new", "RENAME other key"], 1),
        (&["SADD other member", "SUNIONSTORE key other"], 1),
        (&["DEL key", "HSET key field value", "TAG key tag", "HSET key more value"], 1),
        (&["DEL key", "SET key new"], 0),
        (&["FLUSHALL", "SET key new"], 0),
        (&["TAG key"], 0),
        (&["SET key new TAG other"], 0),
    ] {
        redis.pipeline(["FLUSHALL", "SET key old TAG tag"].iter().chain(commands).map(|&line| line.into())).await;
        assert_eq!(redis.run("INVALIDATE.TAG tag").await, deleted, "{commands:?}");
    }
    assert!(redis.run(&format!("TAG key {}", keys(65).join(" "))).await.is_error("ERR a key can have at most 64"));
}
