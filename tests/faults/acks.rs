//! What a reply says about the followers.

use std::time::Duration;

use ringcache_client::{Ack, Error};

use crate::harness::Network;
use crate::support::Cluster;

/// A paused follower stays in sync, and its lease holds, for as long as these tests look.
const SLOW_TO_GIVE_UP: &str = "--failure-timeout=8s";
const SHORT_WAIT: Duration = Duration::from_millis(300);

#[tokio::test]
async fn a_sync_request_waits_for_the_follower_and_an_async_one_does_not() {
    let cluster = Cluster::start(2, &[SLOW_TO_GIVE_UP]).await;
    let (cache, key) = (cluster.client().await, cluster.key_on(&[0, 1]).await);
    let sync = cache.with_ack(Ack::Sync);

    cluster[1].pause();
    assert_eq!(cache.incr(&key).await, Ok(1));
    assert_eq!(sync.with_timeout(SHORT_WAIT).get(&key).await, Err(Error::Timeout));
    assert_eq!(sync.with_timeout(SHORT_WAIT).incr(&key).await, Err(Error::Timeout));
    cluster[0].ctl(&format!("exec --ack sync --timeout 1s INCR {key}")).await.assert_fails(3, "may still take effect");

    cluster[1].resume();
    assert_eq!(sync.incr(&key).await, Ok(4));
}

#[tokio::test]
async fn the_sync_setting_holds_every_request_that_does_not_opt_out() {
    let cluster = Cluster::start(2, &[SLOW_TO_GIVE_UP, "--ack=sync"]).await;
    let (cache, key) = (cluster.client().await, cluster.key_on(&[0, 1]).await);
    let mut redis = cluster[0].plain().await;

    cluster[1].pause();
    assert_eq!(cache.with_ack(Ack::Async).incr(&key).await, Ok(1));
    cluster[0].order(&format!("exec --ack async INCR {key}")).await;
    assert_eq!(cache.with_timeout(SHORT_WAIT).incr(&key).await, Err(Error::Timeout));
    assert!(tokio::time::timeout(SHORT_WAIT, redis.run(&format!("INCR {key}"))).await.is_err());

    cluster[1].resume();
    assert_eq!(redis.read().await, 4);
}

#[tokio::test]
async fn wait_counts_the_followers_that_have_the_connections_writes() {
    let cluster = Cluster::start(2, &[SLOW_TO_GIVE_UP]).await;
    let (key, mut redis) = (cluster.key_on(&[0, 1]).await, cluster[0].plain().await);
    assert_eq!(redis.run(&format!("INCR {key}")).await, 1);
    assert_eq!(redis.run("WAIT 1 0").await, 1);
    assert_eq!(redis.run("WAIT 2 500").await, 1);

    cluster[1].pause();
    assert_eq!(redis.run(&format!("INCR {key}")).await, 2);
    assert_eq!(redis.run("WAIT 1 300").await, 0);
    cluster[1].resume();
    assert_eq!(redis.run("WAIT 1 0").await, 1);
}

#[tokio::test]
async fn wait_does_not_vouch_for_a_write_that_a_failover_lost() {
    let (mut cluster, network) = Network::start(3, &["--heal-delay=0s"]).await;
    let [other, primary, follower] = cluster.leader_first().await;
    let (key, mut redis) = (cluster.key_on(&[primary, follower]).await, cluster[other].plain().await);

    network.slow_replication(primary, follower, Duration::from_secs(3600));
    assert_eq!(redis.run(&format!("INCR {key}")).await, 1);
    cluster[primary].kill();
    cluster.settle().await;
    assert_eq!(redis.run("WAIT 1 0").await, 0);
    assert_eq!(cluster.client().await.get(&key).await, Ok(None));
}
