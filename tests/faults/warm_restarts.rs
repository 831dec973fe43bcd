//! A cluster whose nodes keep their keys on disk.

use std::collections::BTreeSet;

use ringcache_proto::slot_of;
use rustix::process::Signal;

use crate::harness::Dataset;
use crate::support::{Cluster, eventually, keys};

const ALWAYS: [&str; 2] = ["--persistence=log", "--fsync=always"];

async fn assert_whole(cluster: &Cluster, data: &Dataset) {
    data.assert_copies_agree(cluster).await;
    data.assert_intact(&cluster.client().await).await;
    cluster[0].assert_no_events(&["slots-lost"]).await;
}

#[tokio::test]
async fn after_a_clean_stop_every_key_is_back() {
    for (mode, is_together) in [("snapshot", true), ("snapshot", false), ("log", true)] {
        let mut cluster = Cluster::start(3, &[&format!("--persistence={mode}"), "--fsync=never"]).await;
        let mut data = Dataset::new(keys(5000), 40);
        data.rewrite(&cluster.client().await).await.unwrap();
        cluster.iter().filter(|_| is_together).for_each(|node| node.signal(Signal::TERM));
        for node in cluster.iter_mut() {
            if is_together { assert!(node.await_exit().await.success()) } else { node.stop().await }
        }
        assert_whole(&cluster.launch().await, &data).await;
    }
}

#[tokio::test]
async fn after_a_crash_of_every_node_no_acknowledged_write_is_lost() {
    let mut cluster = Cluster::start(3, &ALWAYS).await;
    let mut data = Dataset::new(keys(5000), 40);
    for _ in 0..3 {
        data.rewrite(&cluster.client().await).await.unwrap();
        cluster.iter_mut().for_each(|node| node.kill());
        cluster = cluster.launch().await;
        assert_whole(&cluster, &data).await;
    }
    cluster[0].await_event("slots-restored").await;
}

#[tokio::test]
async fn a_slot_waits_for_the_member_that_may_have_the_newest_state() {
    let mut cluster = Cluster::start(3, &["--persistence=snapshot", "--heal-delay=0s"]).await;
    let (cache, key) = (cluster.client().await, cluster.key_on(&[0, 1]).await);
    cache.set(&key, "old").await.unwrap();
    assert_eq!(cluster[0].plain().await.run("SAVE").await, "OK");
    cache.set(&key, "new").await.unwrap();
    assert_eq!(cluster[0].cluster_port().await.run("SAVE").await, "OK");
    cluster.iter_mut().for_each(|node| node.kill());

    [1, 2].into_iter().for_each(|index| cluster.start_node(index));
    eventually("the cluster is back", async || cluster[1].status().await.is_some_and(|it| !it.leader.is_empty())).await;
    cluster[1].await_event("healing").await;
    assert!(cluster[1].status().await.unwrap().unavailable_slots > 0);
    cluster.start_node(0);
    cluster.settle().await;
    assert_eq!(cache.get(&key).await.unwrap().unwrap(), "new");
}

#[tokio::test]
async fn without_that_member_it_comes_back_from_the_other() {
    for is_wiped in [true, false] {
        let mut cluster = Cluster::start(3, &["--persistence=snapshot", "--heal-delay=0s", "--loss-grace=5s"]).await;
        let data = Dataset::spread(&cluster.client().await).await;
        assert_eq!(cluster[0].plain().await.run("SAVE").await, "OK");
        cluster.iter_mut().for_each(|node| node.kill());
        cluster[0].wipe();
        (usize::from(!is_wiped)..3).for_each(|index| cluster.start_node(index));
        cluster.settle().await;
        data.assert_intact(&cluster[1].client().await).await;
    }
}

#[tokio::test]
async fn a_returning_node_fetches_only_the_slots_that_changed_and_brings_nothing_back() {
    for is_killed in [true, false] {
        let mut cluster = Cluster::start(3, &[&ALWAYS[..], &["--heal-delay=1h"]].concat()).await;
        let (cache, layout) = (cluster.client().await, cluster.layout().await);
        let mut data = Dataset::spread(&cache).await;
        // Its log then has whatever it had followed before.
        cache.set(format!("{{{}}}", cluster.key_on(&[0]).await), "last").await.unwrap();
        if is_killed {
            cluster[0].kill()
        } else {
            cluster[0].stop().await
        }

        let deleted = data.keys.split_off(data.keys.len() - 100);
        for key in &deleted {
            eventually("its slot is served", async || cache.del(key).await.is_ok()).await;
        }
        cluster.start_node(0);
        assert_whole(&cluster, &data).await;
        assert_eq!(cache.exists_many(&deleted).await, Ok(0));

        let own = deleted.iter().filter(|key| layout.copies_of(key).contains(&0));
        let changed: BTreeSet<u16> = own.map(|key| slot_of(key.as_bytes())).collect();
        let mut redis = cluster[0].cluster_port().await;
        assert_eq!(redis.info("sync_full").await, changed.len() as u64, "killed: {is_killed}");
        assert!(redis.info("sync_partial_ok").await > 8000);
    }
}
