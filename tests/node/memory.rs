use std::time::Duration;

use ringcache_client::{Client, Error};

use crate::support::{Cluster, Node, Resp, eventually, keys};

const LIMIT: u64 = 16 << 20;

pub(crate) async fn fill(cache: &Client, prefix: &str, count: usize, value_bytes: usize) -> Result<(), Error> {
    let value = vec![b'v'; value_bytes];
    for start in (0..count).step_by(100) {
        cache.mset((start..start + 100).map(|index| (format!("{prefix}{index}"), &value))).await?;
    }
    Ok(())
}

#[tokio::test]
async fn a_full_node_evicts_whatever_the_sizes_and_however_keys_are_tagged() {
    for policy in ["auto", "s3-fifo", "lru"] {
        let node = Node::alone(&["--max-memory", "16mb", "--eviction", policy]).await;
        let cache = node.client().await;
        for (prefix, count, value_bytes) in
            [("small:", 100_000, 200), ("large:", 3000, 10_000), ("{tag}", 30_000, 1000)]
        {
            fill(&cache, prefix, count, value_bytes).await.unwrap();
            let stats = node.stats().await;
            assert!((LIMIT * 9 / 10..LIMIT + (64 << 10)).contains(&stats.used_memory_bytes), "{policy}: {stats:?}");
            assert_eq!(cache.exists(format!("{prefix}{}", count - 1)).await, Ok(true));
        }
        assert_eq!(node.stats().await.evicted_keys + cache.db_size().await.unwrap(), 133_000);
    }
}

#[tokio::test]
async fn noeviction_refuses_writes_loses_nothing_and_recovers_after_deletes() {
    let node = Node::alone(&["--max-memory", "16mb", "--eviction", "noeviction"]).await;
    let (cache, mut stored) = (node.client().await, 0);
    let refusal = loop {
        match cache.set(format!("key:{stored}"), [0; 10_000]).await {
            Ok(()) => stored += 1,
            Err(error) => break error,
        }
    };
    assert!(
        matches!(&refusal, Error::OutOfMemory(message) if message.starts_with("OOM")) && stored > 1400,
        "{refusal}"
    );
    assert_eq!(cache.exists_many(keys(stored)).await, Ok(stored as u64));
    assert_eq!(cache.del_many(keys(10)).await, Ok(10));
    assert_eq!(cache.set("again", [0; 10_000]).await, Ok(()));
}

#[tokio::test]
async fn noeviction_stops_copying_to_a_node_that_is_full_until_it_has_room() {
    let mut cluster = Cluster::plan(1, &["--max-memory", "256mb", "--eviction", "noeviction"]).launch().await;
    let cache = cluster.client().await;
    fill(&cache, "key:", 50_000, 1000).await.unwrap();
    let (small, seed) = (cluster.add(), cluster[0].address());
    cluster[small].flags.extend(["--max-memory".into(), "16mb".into(), format!("--seeds={seed}")]);
    cluster[small].start();
    let used = async || Some(cluster[small].status().await?.nodes.get(small)?.stats.as_ref()?.used_memory_bytes);
    eventually("the joiner is full", async || used().await > Some(LIMIT)).await;
    assert_eq!(cache.exists_many(keys(50_000)).await, Ok(50_000));
    assert!(used().await < Some(LIMIT * 3 / 2));
    cache.flush_all().await.unwrap();
    cluster.settle().await;
}

#[tokio::test]
async fn a_value_that_cannot_fit_is_refused_without_evicting() {
    let node = Node::alone(&["--max-memory", "16mb"]).await;
    let cache = node.client().await;
    cache.set("small", "1").await.unwrap();
    assert!(matches!(cache.set("huge", vec![0; 17 << 20]).await, Err(Error::OutOfMemory(_))));
    assert_eq!(cache.exists("small").await, Ok(true));
}

#[tokio::test]
async fn expired_keys_are_reclaimed_unread_on_primaries_and_followers() {
    let cluster = Cluster::start(3, &[]).await;
    let cache = cluster.client().await;
    fill(&cache, "lasting:", 20_000, 50).await.unwrap();
    cluster.await_replication(1).await;
    let mut redis = cluster[0].plain().await;
    let before = redis.info("used_memory").await;
    for key in keys(60) {
        cache.set_ex(key, vec![0; 100_000], Duration::from_millis(300)).await.unwrap();
    }
    // The values and their copies were 12 MB. What the policy and its shadows have learnt meanwhile stays.
    eventually("the memory is back", async || redis.info("used_memory").await < before + 500_000).await;
    eventually("every key has expired", async || redis.info("expired_keys").await == 60).await;
    assert_eq!(cluster.await_replication(1).await, 20_000);
}

#[tokio::test]
async fn a_small_node_makes_the_primaries_that_it_follows_evict() {
    let mut cluster = Cluster::plan(2, &["--max-memory", "256mb", "--weight", "1"]);
    cluster[1].flags.extend(["--max-memory".into(), "16mb".into()]);
    let cluster = cluster.launch().await;
    fill(&cluster.client().await, "key:", 80_000, 1000).await.unwrap();
    let total = cluster.await_replication(1).await;
    let small = cluster[1].stats().await;
    assert!(small.used_memory_bytes < LIMIT + (1 << 20) && total > 11_000, "{total} keys; {small:?}");
    assert!(small.databases[0].keys > total / 4, "followed copies crowded out led ones: {small:?}");
}

#[tokio::test]
async fn a_node_that_is_given_no_weight_gets_a_share_that_follows_its_memory() {
    let mut cluster = Cluster::start(3, &["--max-memory=128mb"]).await;
    let cache = cluster.client().await;
    fill(&cache, "key:", 120_000, 1000).await.unwrap();
    let small = cluster.add();
    cluster[small].flags.push("--max-memory=16mb".into());
    cluster.start_node(small);
    let weights = async |cluster: &Cluster| Vec::from_iter(cluster.settle().await.nodes.iter().map(|node| node.weight));
    assert_eq!(weights(&cluster).await, [1.0, 1.0, 1.0, 0.125]);
    assert_eq!(cache.db_size().await, Ok(120_000));

    cluster[small].stop().await;
    cluster[small].flags.push("--weight=0.1".into());
    cluster.start_node(small);
    assert_eq!(weights(&cluster).await, [1.0, 1.0, 1.0, 0.1]);
}

#[tokio::test]
async fn no_reply_is_built_that_is_larger_than_the_memory_of_all_clients() {
    let cluster = Cluster::start(3, &["--max-client-memory=16mb"]).await;
    let (cache, mut redis) = (cluster.client().await, cluster[0].plain().await);
    let value = "v".repeat(1 << 20);
    for key in keys(20) {
        cache.set(key, &value).await.unwrap();
        redis.run(&format!("RPUSH list {value}")).await;
    }
    let (repeated, spread) = (" key:0".repeat(400), keys(20).join(" "));
    for command in [&format!("MGET{repeated}"), &format!("MGET {spread}"), "LRANGE list 0 -1", "LPOP list 20"] {
        let reply = redis.run(command).await;
        assert!(reply.is_error("ERR the reply would be over the limit of 16 MiB (--max-client-memory)"), "{command}");
    }
    assert_eq!(redis.run("LLEN list").await, Resp::Integer(20));
}
