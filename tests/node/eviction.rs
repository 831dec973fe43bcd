//! Policies, pins and renewals on real nodes.

use std::time::Duration;

use ringcache_client::{Client, Error, Renewal, SetOptions, Ttl};

use crate::memory::fill;
use crate::support::{Cluster, HOUR, Node, eventually, keys};

async fn ttl(cache: &Client, key: &str) -> Duration {
    let Ok(Some(Ttl::Expires(left))) = cache.ttl(key).await else { panic!("{key} has no TTL") };
    left
}

fn configure(node: &Node, name: &str, value: &str) {
    assert!(node.cachectl(&["config", "set", name, value]).status.success());
}

#[tokio::test]
async fn the_policy_changes_on_a_live_cluster_without_losing_a_key() {
    let cluster = Cluster::start(3, &["--max-memory", "16mb"]).await;
    let (cache, mut redis) = (cluster.client().await, cluster[1].plain().await);
    fill(&cache, "key:", 10_000, 100).await.unwrap();
    for policy in ["arc", "volatile-lru", "score:0.3/0.6/0.1", "noeviction", "allkeys-lfu"] {
        assert_eq!(redis.run(&format!("CONFIG SET maxmemory-policy {policy}")).await, "OK");
        eventually("it is in force", async || redis.run("CONFIG GET maxmemory-policy").await.items()[1] == policy)
            .await;
        assert_eq!(cache.exists_many(keys(10_000)).await, Ok(10_000));
    }
    assert!(redis.run("CONFIG SET maxmemory-policy lur").await.is_error("ERR CONFIG SET failed"));
    fill(&cache, "more:", 40_000, 1000).await.unwrap();
    assert!(cluster.await_replication(1).await < 30_000);
}

#[tokio::test]
async fn a_volatile_policy_refuses_writes_once_only_lasting_keys_are_left() {
    let cluster = Cluster::start(2, &["--max-memory", "16mb", "--eviction", "volatile-lru"]).await;
    let cache = cluster.client().await;
    fill(&cache, "key:", 5000, 1000).await.unwrap();
    for index in 0..3000 {
        cache.set_ex(format!("expiring:{index}"), [0; 10_000], HOUR).await.unwrap();
    }
    let mut outcome = Ok(());
    for index in 0..3000 {
        outcome = outcome.and(cache.set(format!("lasting:{index}"), [0; 10_000]).await);
    }
    assert!(matches!(outcome, Err(Error::OutOfMemory(_))), "{outcome:?}");
    assert_eq!(cache.exists_many(keys(5000)).await, Ok(5000));
}

#[tokio::test]
async fn neither_a_scan_nor_huge_values_flush_the_hot_keys() {
    let node = Node::alone(&["--max-memory", "16mb"]).await;
    let cache = node.client().await;
    fill(&cache, "key:", 5000, 1000).await.unwrap();
    for _ in 0..3 {
        cache.mget(keys(5000)).await.unwrap();
    }
    fill(&cache, "scanned:", 80_000, 1000).await.unwrap();
    for index in 0..10 {
        cache.set(format!("huge:{index}"), vec![0; 4 << 20]).await.unwrap();
        assert_eq!(cache.exists(format!("huge:{index}")).await, Ok(true));
    }
    let survivors = cache.exists_many(keys(5000)).await.unwrap();
    assert!(survivors >= 4950, "{survivors}");
}

#[tokio::test]
async fn a_node_evicts_down_to_its_high_water_mark_unasked() {
    let node = Node::alone(&["--max-memory", "16mb"]).await;
    fill(&node.client().await, "key:", 14_000, 1000).await.unwrap();
    assert_eq!(node.stats().await.evicted_keys, 0);
    configure(&node, "high-water", "50%");
    eventually("half is free", async || node.stats().await.used_memory_bytes <= 8 << 20).await;
    assert!(node.stats().await.used_memory_bytes > 7 << 20);
}

#[tokio::test]
async fn pins_hold_under_pressure_and_through_a_failover_up_to_their_quota() {
    let mut cluster = Cluster::start(3, &["--max-memory", "16mb", "--ack", "sync", "--prefixes", "config: pin"]).await;
    let (cache, own) = (cluster.client().await, cluster.key_on(&[0]).await);
    cache.set_with(&own, "asked", SetOptions::new().pinned()).await.unwrap();
    cache.set(&own, "overwritten").await.unwrap();
    cache.set(format!("{{{own}}}draft"), "renamed over it").await.unwrap();
    cache.rename(format!("{{{own}}}draft"), &own).await.unwrap();
    let mut pinned = 0;
    let refusal = loop {
        match cache.set(format!("config:{{a}}{pinned}"), vec![0; 100_000]).await {
            Ok(()) => pinned += 1,
            Err(error) => break error,
        }
    };
    assert!(
        matches!(&refusal, Error::OutOfMemory(why) if why.contains("pin-quota")) && pinned == 20,
        "{pinned}: {refusal}"
    );
    cache.set("config:{a}0", vec![1; 100_000]).await.unwrap();
    cache.set("{a}loose", vec![0; 100_000]).await.unwrap();
    assert!(matches!(cache.pin("{a}loose").await, Err(Error::OutOfMemory(_))));
    assert!(matches!(cache.rename("{a}loose", "config:{a}more").await, Err(Error::OutOfMemory(_))));
    assert!(matches!(cache.set_range("config:{a}0", 1 << 20, "x").await, Err(Error::OutOfMemory(_))));

    configure(&cluster[1], "eviction", "fifo");
    cluster[0].kill();
    cluster.settle().await;
    fill(&cache, "filler:", 40_000, 1000).await.unwrap();
    assert_eq!(cache.exists_many((0..pinned).map(|index| format!("config:{{a}}{index}"))).await, Ok(pinned));
    assert_eq!(cache.unpin(&own).await, Ok(true));
    fill(&cache, "more:", 40_000, 1000).await.unwrap();
    assert_eq!(cache.exists(&own).await, Ok(false));
}

#[tokio::test]
async fn renewals_follow_reads_reach_a_new_copy_and_do_not_disturb_a_watch() {
    let mut cluster = Cluster::start(1, &["--prefixes", "feed: adaptive=1h..11h elements"]).await;
    let (cache, mut redis) = (cluster.client().await, cluster[0].plain().await);
    let adaptive = Renewal::adaptive(HOUR, 5 * HOUR).saturation(4);
    for key in keys(30) {
        cache.set_with(key, "v", SetOptions::new().renewal(adaptive)).await.unwrap();
    }
    assert_eq!(redis.run("WATCH key:0").await, "OK");
    for hours in 2..5 {
        assert!(ttl(&cache, "key:0").await.abs_diff(hours * HOUR) < HOUR / 10);
        cache.get("key:0").await.unwrap();
    }
    assert_eq!(redis.pipeline(["MULTI", "PING", "EXEC"].map(String::from)).await[2].items(), ["PONG"]);

    redis.pipeline(["HSET feed:1 read 1 unread 1", "HGET feed:1 read", "HMGET feed:1 read"].map(String::from)).await;
    redis.pipeline(["SADD feed:2 twice once", "SADD feed:2 twice"].map(String::from)).await;
    assert!(redis.run("STTL feed:2 MEMBERS 1 twice").await.items()[0] != 7200);
    let ttls = redis.run("HTTL feed:1 FIELDS 2 read unread").await;
    let is_near = |index: usize, seconds: i64| (seconds - 100..=seconds).any(|it| ttls.items()[index] == it);
    assert!(is_near(0, 4 * 3600) && is_near(1, 2 * 3600), "{ttls:?}");

    let (joiner, seed) = (cluster.add(), cluster[0].address());
    cluster[joiner].flags.push(format!("--seeds={seed}"));
    cluster[joiner].start();
    cluster.settle().await;
    cache.mget(keys(30)).await.unwrap();
    for key in keys(30) {
        assert!(ttl(&cache, &key).await > 5 * HOUR / 2, "{key}");
    }
    assert_eq!(cache.expire("key:1", HOUR).await, Ok(true));
    cache.get("key:1").await.unwrap();
    assert!(ttl(&cache, "key:1").await <= HOUR);
    assert_eq!(cache.stop_renewing("key:2").await, Ok(true));
    let before = ttl(&cache, "key:2").await;
    cache.get("key:2").await.unwrap();
    assert!(ttl(&cache, "key:2").await <= before);
}

#[tokio::test]
async fn a_bad_renewal_is_refused_with_its_cause() {
    let node = Node::alone(&[]).await;
    let mut redis = node.plain().await;
    assert_eq!(redis.run("SET k v SLIDING 5000 PIN").await, "OK");
    for (command, error) in [
        ("SET k v SLIDING 0", "ERR a time must be from 1 ms"),
        ("SET k v SLIDING 9223372036854775807", "ERR a time must be from 1 ms"),
        ("SET k v SLIDING 5 EX 5", "ERR syntax"),
        ("RENEW k ADAPTIVE 9 5", "ERR the longest TTL"),
        ("RENEW k ADAPTIVE 5 9 SATURATION 70000", "ERR the saturation"),
        ("RENEW k ADAPTIVE 5", "ERR syntax"),
        ("RENEW k SLIDING 5 ELEMENTS", "WRONGTYPE"),
    ] {
        assert!(redis.run(command).await.is_error(error), "{command}");
    }
    let retention = redis.run("RETENTION k").await;
    assert!(retention.items()[1] == 1 && retention.items()[3] == 5000, "{retention:?}");
}
