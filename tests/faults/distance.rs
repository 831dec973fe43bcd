//! Nodes that are far apart form a cluster and fail over with the default settings.

use std::time::Duration;

use ringcache_client::Ack;

use crate::harness::Network;
use crate::support::{eventually, keys};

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
