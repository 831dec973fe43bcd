//! Where copies go, and how fast.

use std::time::Instant;

use crate::harness::Dataset;
use crate::support::{Cluster, keys, until};

#[tokio::test]
async fn copies_lie_in_different_zones_so_a_whole_zone_can_fail() {
    let zones = ["a", "a", "b", "b", "c"];
    let mut cluster = Cluster::plan(5, &[]);
    cluster.iter_mut().zip(zones).for_each(|(node, zone)| node.flags.push(format!("--zone={zone}")));
    let mut cluster = cluster.launch().await;
    assert!(cluster.layout().await.0.iter().all(|copies| zones[copies[0]] != zones[copies[1]]));
    let cache = cluster.client().await;
    let data = Dataset::spread(&cache).await;

    cluster[0].kill();
    cluster[1].kill();
    data.assert_intact(&cache).await;
}

#[tokio::test]
async fn shares_follow_weights_and_an_operators_weight_outlasts_a_restart() {
    async fn percent_led_by_n2(cluster: &Cluster) -> u32 {
        cluster.settle().await.nodes[2].primary_slots * 100 / 16384
    }
    let mut cluster = Cluster::plan(3, &[]);
    cluster[2].flags.push("--weight=2".into());
    let mut cluster = cluster.launch().await;
    let cache = cluster.client().await;
    let data = Dataset::spread(&cache).await;
    assert!((47..=52).contains(&percent_led_by_n2(&cluster).await));

    cluster[0].order("node weight n2 0.5").await;
    assert!((15..=21).contains(&percent_led_by_n2(&cluster).await));
    cluster[2].stop().await;
    cluster.start_node(2);
    assert!((15..=21).contains(&percent_led_by_n2(&cluster).await));
    data.assert_intact(&cache).await;
}

#[tokio::test]
async fn a_joining_node_is_filled_no_faster_than_the_copy_rate() {
    const RATE_BYTES: f64 = 262_144.0;
    let mut cluster = Cluster::start(1, &["--copy-rate=256KiB"]).await;
    let cache = cluster.client().await;
    let data = Dataset::new(keys(30_000), 1000).stored(&cache).await;

    let (joiner, start) = (cluster.add(), Instant::now());
    cluster.start_node(joiner);
    cluster[joiner].await_state_of(&cluster[joiner], "up").await;
    let copied = until("some keys have been copied", async || {
        let stats = cluster[joiner].stats().await;
        Some(stats.follower_keys + stats.databases.iter().map(|db| db.keys).sum::<u64>()).filter(|&keys| keys > 500)
    })
    .await;
    // A slow machine only raises this bound.
    let allowed_bytes = RATE_BYTES * (start.elapsed().as_secs_f64() + 0.5);
    assert!(copied as f64 * 1000.0 <= allowed_bytes, "{copied} keys in {:?}", start.elapsed());
    assert_eq!(cluster[joiner].http_status("/readyz").await, Some(503));

    cluster[0].order("config set copy-rate 1GiB").await;
    data.assert_copies_agree(&cluster).await;
    data.assert_intact(&cache).await;
}
