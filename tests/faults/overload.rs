//! Hard work is not mistaken for a failure.

use std::time::Duration;

use crate::harness::{Dataset, Load};
use crate::support::Cluster;

async fn move_one_tag(megabytes: usize) {
    let cluster = Cluster::start(3, &["--max-memory", &format!("{}MiB", megabytes * 2)]).await;
    let cache = cluster.client().await;
    let data = Dataset::tagged("huge", megabytes * 1024, 1024).stored(&cache).await;
    let before = cluster.copies_of("huge").await;
    // A call that has to wait for the whole copy misses this deadline.
    let load = Load::start(&cache.with_timeout(Duration::from_secs(2))).await;

    cluster[0].order(&format!("node drain {}", cluster[before[0]].name)).await;
    load.assert_undisturbed().await;
    let after = cluster.layout().await;
    assert!(after.copies_of("huge").len() == 2 && !after.copies_of("huge").contains(&before[0]));
    cluster[0].assert_no_events(&["down", "failover"]).await;
    cluster.await_replication(1).await;
    data.assert_intact(&cache).await;
}

#[tokio::test]
async fn moving_a_large_slot_disturbs_no_other() {
    move_one_tag(64).await;
}

#[tokio::test]
#[ignore = "takes 4 GB of memory: cargo test --workspace --test faults -- --ignored --test-threads 1"]
async fn moving_a_slot_of_a_gigabyte_disturbs_no_other() {
    move_one_tag(1024).await;
}

async fn saturate(duration: &str) {
    let cluster = Cluster::start(3, &[]).await;
    let before = cluster.settle().await;
    let cores = std::thread::available_parallelism().unwrap();
    let bench = format!("bench --json --duration {duration} --threads {cores} --write-share 50% --keys 20000");
    let pipelined = format!("{bench} --resp {}:{} --callers 50 --pipeline 32", cluster[1].host, cluster[1].ports.plain);

    let (sdk, resp) = tokio::join!(cluster[0].ctl(&bench), cluster[0].ctl(&pipelined));
    for report in [sdk.json(), resp.json()] {
        assert!(report["errors"] == 0 && report["writes"].as_u64() > Some(0), "{report}");
    }
    cluster[0].assert_no_events(&["down", "failover"]).await;
    let after = cluster.settle().await;
    assert_eq!(after.leader, before.leader);
    assert_eq!(after.version, before.version, "a follower was dropped");
}

#[tokio::test]
async fn a_burst_that_saturates_every_core_causes_no_failover() {
    saturate("5s").await;
}

#[tokio::test]
#[ignore = "takes two minutes: cargo test --workspace --test faults -- --ignored --test-threads 1"]
async fn two_minutes_of_saturation_cause_no_failover() {
    saturate("2m").await;
}
