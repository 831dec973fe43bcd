//! A node whose state is in doubt stops, and its followers take over. Only a debug build can be made to panic.

#![cfg(debug_assertions)]

use crate::support::{Cluster, Resp, eventually};

/// Three nodes, of which the first is sabotaged.
async fn cluster_with(sabotage: &str, flags: &[&str]) -> Cluster {
    let mut cluster = Cluster::plan(3, flags);
    cluster[0].wrapper = vec!["env".into(), format!("RINGCACHE_SABOTAGE={sabotage}")];
    cluster.launch().await
}

async fn assert_first_node_stops_and_is_replaced(cluster: &mut Cluster, key: &str, cause: &str) {
    assert_eq!(cluster[0].await_exit().await.code(), Some(101));
    assert!(cluster[0].log().lines().any(|line| line.contains("stopping at once") && line.contains(cause)));
    let mut redis = cluster[1].plain().await;
    eventually("a follower has taken over", async || redis.run(&format!("SET {{{key}}}other 1")).await == "OK").await;
}

#[tokio::test]
async fn a_panic_in_a_write_stops_the_node_before_anyone_sees_the_change() {
    let mut cluster = cluster_with("panic-in-write", &["--threads=2"]).await;
    let key = cluster.key_on(&[0]).await;
    assert_eq!(cluster[0].plain().await.run(&format!("SET {key} half-done")).await, Resp::Closed);
    assert_first_node_stops_and_is_replaced(&mut cluster, &key, "a write was sabotaged").await;
    assert_eq!(cluster[1].plain().await.run(&format!("GET {key}")).await, Resp::Null);
}

#[tokio::test]
async fn a_panic_of_the_thread_that_writes_the_log_stops_the_node() {
    let mut cluster = cluster_with("panic-in-log", &["--persistence=log"]).await;
    let key = cluster.key_on(&[0]).await;
    cluster[0].plain().await.run(&format!("SET {key} value")).await;
    assert_first_node_stops_and_is_replaced(&mut cluster, &key, "the thread log").await;
}
