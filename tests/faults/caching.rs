//! Local copies, leases and tags, when a key's primary changes.

use ringcache_client::{Ack, CacheOptions, SetOptions};

use crate::harness::Network;
use crate::support::{Cluster, HOUR, eventually, keys, read_locally, trusting_client};

#[tokio::test]
async fn a_copy_is_dropped_when_its_primary_hands_over_dies_or_is_cut_off() {
    for fault in ["drained", "killed", "paused", "cut off"] {
        let (mut cluster, network) = Network::start(3, &[]).await;
        let (key, writer) = (cluster.key_on(&[0]).await, cluster.client().await.with_ack(Ack::Sync));
        let cache = trusting_client(&cluster[1].address()).await;
        writer.set(&key, "old").await.unwrap();
        assert_eq!(read_locally(&cache, &key).await.unwrap(), "old");
        match fault {
            "drained" => cluster[1].order("node drain n0").await,
            "killed" => cluster[0].kill(),
            "paused" => cluster[0].pause(),
            _ => network.isolate(&[0]),
        }
        eventually("its successor takes a write", async || writer.set(&key, "new").await.is_ok()).await;
        eventually(fault, async || cache.get(&key).await == Ok(Some("new".into()))).await;
    }
}

#[tokio::test]
async fn a_lease_from_the_last_primary_is_void() {
    let mut cluster = Cluster::start(3, &[]).await;
    let (key, cache) = (cluster.key_on(&[0]).await, cluster.client().await.with_ack(Ack::Sync));
    let loaded = cache.get_or_load(&key, CacheOptions::new(HOUR).lease(HOUR), async || {
        cluster[0].kill();
        eventually("its successor takes a delete", async || cache.del(&key).await.is_ok()).await;
        Ok::<u8, ()>(1)
    });
    assert_eq!((loaded.await, cache.get(&key).await), (Ok(1), Ok(None)));
}

#[tokio::test]
async fn tags_are_replicated_and_copied() {
    let mut cluster = Cluster::start(3, &["--heal-delay=0s"]).await;
    let cache = cluster.client().await.with_ack(Ack::Sync);
    for (index, key) in keys(300).iter().enumerate() {
        cache.set_with(key, "value", SetOptions::new().tags([["even", "odd"][index % 2]])).await.unwrap();
    }
    for victim in [0, 1] {
        cluster[victim].kill();
        cluster.settle().await;
        cluster.start_node(victim);
        cluster.settle().await;
    }
    assert_eq!((cache.invalidate_tag("even").await, cache.db_size().await), (Ok(150), Ok(150)));
}
