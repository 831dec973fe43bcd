//! Nodes that are far apart, or whose resolver is slow, form a cluster and fail over with the default settings.

use std::time::Duration;

use ringcache_client::Ack;

use crate::harness::{Dataset, Machine, Network};
use crate::support::{HOUR, eventually, keys};

#[tokio::test]
async fn a_cluster_forms_and_fails_over_although_a_handshake_takes_longer_than_a_raft_call_may() {
    let secret = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&secret, "a secret that every node has").unwrap();
    let flag = format!("--cluster-secret-file={}", secret.path().display());
    let (mut cluster, _network) = Network::start_far_apart(3, &[&flag], Duration::from_millis(60)).await;
    let cache = cluster.client().await.with_ack(Ack::Sync);
    for key in keys(40) {
        cache.set(&key, "value").await.unwrap();
    }
    cluster[0].assert_no_events(&["down", "failover"]).await;

    let leader = cluster.leader().await;
    cluster[leader].kill();
    for key in keys(40) {
        eventually("the key is served again", async || cache.get(&key).await == Ok(Some("value".into()))).await;
    }
}

#[tokio::test]
async fn a_cluster_forms_with_a_slow_resolver_and_fails_over_with_one_that_hangs() {
    let (cluster, machines) = Machine::plan_cluster(3, &["--advertise=localhost"]);
    machines.iter().for_each(|machine| machine.delay_lookups(Duration::from_millis(150)));
    let mut cluster = cluster.launch().await;
    let cache = cluster.client().await.with_ack(Ack::Sync);
    let mut data = Dataset::new(keys(300), 10).stored(&cache).await;

    machines.iter().for_each(|machine| machine.delay_lookups(HOUR));
    let leader = cluster.leader().await;
    cluster[leader].kill();
    cluster.settle().await;
    data.assert_intact(&cache).await;
    data.rewrite(&cache).await.unwrap();
    for node in cluster.running() {
        let threads = std::fs::read_dir(format!("/proc/{}/task", node.pid())).unwrap().count();
        assert!(threads < 64, "{} has {threads} threads", node.name);
    }
}
