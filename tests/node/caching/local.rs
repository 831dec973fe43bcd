//! Local copies and hot keys, on real nodes.

use std::time::{Duration, Instant};

use ringcache_client::{Ack, ConnectOptions, Invalidation, Renewal, SetOptions};

use crate::memory::fill;
use crate::support::{Cluster, HOUR, Node, eventually, keys, read_locally, trusting_client, until};

#[tokio::test]
async fn every_kind_of_change_reaches_a_local_copy() {
    let cluster = Cluster::start(3, &[]).await;
    let (cache, mut redis) = (trusting_client(&cluster[0].address()).await, cluster[1].plain().await);
    redis.run("SET {key}:other renamed").await;
    for (command, expected) in [
        ("RENAME {key}:other key", Some("renamed")),
        ("SET key new", Some("new")),
        ("APPEND key er", Some("older")),
        ("EVAL return(redis.call('SET',KEYS[1],'lua')) 1 key", Some("lua")),
        ("DEL key", None),
        ("PEXPIRE key 1", None),
        ("MOVE key 1", None),
        ("INVALIDATE.TAG tag", None),
        ("INVALIDATE.PREFIX k", None),
        ("FLUSHALL", None),
    ] {
        cache.set_with("key", "old", SetOptions::new().tags(["tag"])).await.unwrap();
        assert_eq!(read_locally(&cache, "key").await.unwrap(), "old");
        assert!(!redis.run(command).await.is_error(""), "{command}");
        eventually(command, async || cache.get("key").await.unwrap().as_deref() == expected.map(str::as_bytes)).await;
    }
    assert_eq!(read_locally(&cache, "key").await, None);
    redis.run("SET key back").await;
    eventually("a missing key appears", async || cache.get("key").await.unwrap().is_some()).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_client_reads_its_own_writes_while_others_keep_the_key_hot() {
    let node = Node::alone(&[]).await;
    let cache = trusting_client(&node.address()).await;
    let reader = cache.clone();
    let reads = tokio::spawn(async move { while reader.get("key").await.is_ok() {} });
    for _ in 0..500 {
        let written = cache.incr("key").await.unwrap();
        assert_eq!(cache.get("key").await.unwrap().unwrap(), written.to_string());
        cache.exists("pause").await.unwrap();
    }
    reads.abort();
    assert!(cache.stats().local.hits > 0);
}

#[tokio::test]
async fn a_key_that_is_read_only_locally_stays_alive_on_its_node() {
    let (node, ttl) = (Node::alone(&[]).await, Duration::from_secs(2));
    let cache = trusting_client(&node.address()).await;
    cache.set_with("key", "value", SetOptions::new().renewal(Renewal::sliding(ttl))).await.unwrap();
    read_locally(&cache, "key").await;
    let (start, before) = (Instant::now(), node.stats().await.commands);
    eventually("it has outlived its TTL", async || {
        assert_eq!(cache.get("key").await.unwrap().unwrap(), "value");
        start.elapsed() > ttl * 2
    })
    .await;
    assert!(node.stats().await.commands - before < cache.stats().local.hits / 4);
}

#[tokio::test]
async fn sync_reads_and_other_databases_do_not_use_a_copy() {
    let node = Node::alone(&[]).await;
    let cache = trusting_client(&node.address()).await;
    cache.set("key", "value").await.unwrap();
    read_locally(&cache, "key").await;
    let hits = cache.stats().local.hits;
    assert_eq!(cache.with_database(1).get("key").await, Ok(None));
    for other in [cache.with_ack(Ack::Sync), cache.with_local_reads(false)] {
        assert_eq!(other.get("key").await.unwrap().unwrap(), "value");
    }
    assert_eq!(cache.stats().local.hits, hits);

    let node = Node::alone(&["--ack=sync"]).await;
    let cache = node.client().await;
    for _ in 0..200 {
        cache.get("key").await.unwrap();
    }
    assert_eq!(cache.stats().local.hits, 0);
}

#[tokio::test]
async fn the_local_cache_stays_within_its_bytes() {
    let node = Node::alone(&[]).await;
    let cache = ConnectOptions::new().local_bytes(1 << 20).local_max_age(HOUR).connect([node.address()]).await.unwrap();
    fill(&cache, "key:", 400, 10_000).await.unwrap();
    for key in keys(400) {
        for _ in 0..6 {
            cache.get(&key).await.unwrap();
        }
    }
    assert!((1 << 19..=1 << 20).contains(&cache.stats().local_bytes), "{:?}", cache.stats());
}

#[tokio::test]
async fn reads_of_a_hot_key_can_be_spread_over_its_copies() {
    let cluster = Cluster::start(2, &[]).await;
    let cache = ConnectOptions::new().local_bytes(0).spread_hot_reads(true).connect([cluster[0].address()]).await;
    let cache = cache.unwrap();
    cache.with_ack(Ack::Sync).set("key", "value").await.unwrap();
    for _ in 0..400 {
        assert_eq!(cache.get("key").await.unwrap().unwrap(), "value");
    }
    for node in cluster.running() {
        assert!(node.stats().await.hits > 100, "{}", node.name);
    }
}

#[tokio::test]
async fn cachectl_lists_the_hot_keys_of_all_nodes_even_those_read_locally() {
    let cluster = Cluster::start(3, &[]).await;
    let (cache, mut redis) = (cluster.client().await, cluster[0].plain().await);
    redis.pipeline(keys(20_000).iter().flat_map(|cold| [format!("GET {cold}"), "GET remote".into()])).await;
    let listed = until("both are listed", async || {
        for _ in 0..2000 {
            cache.get("local").await.unwrap();
        }
        let output = cluster[1].cachectl(&["hot-keys", "--count=2", "--json"]).stdout;
        let mut listed: Vec<serde_json::Value> = serde_json::from_slice(&output).unwrap();
        listed.sort_by_key(|row| row["key"].to_string());
        listed.iter().map(|row| &row["key"]).eq(["local", "remote"]).then_some(listed)
    })
    .await;
    assert!(listed[0]["local_per_second"].as_u64() > Some(0));
    assert_eq!(listed[1]["local_per_second"], 0);
    assert_eq!(listed[1]["node"], cluster[cluster.copies_of("remote").await[0]].name);
}

#[tokio::test]
async fn the_stream_of_invalidations_has_the_changes_of_all_nodes_under_its_prefix() {
    let cluster = Cluster::start(3, &[]).await;
    let cache = cluster.client().await;
    let mut events = cache.invalidations("key:").await.unwrap();
    for key in keys(20) {
        cache.set("other", "value").await.unwrap();
        cache.with_database(1).set("key:elsewhere", "value").await.unwrap();
        cache.hash(&key).set("field", "value").await.unwrap();
        assert_eq!(events.recv().await, Invalidation::Key(key.into()));
    }
    cache.flush_all().await.unwrap();
    assert_eq!(events.recv().await, Invalidation::Everything);
}
