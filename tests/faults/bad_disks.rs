//! A cluster in which one node's disk is slow, fails, or is put back as it was earlier.

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use ringcache_client::Ack;

use crate::harness::{Dataset, Machine};
use crate::support::{Cluster, HOUR, eventually, keys};

const ALWAYS: [&str; 2] = ["--persistence=log", "--fsync=always"];

fn hang_syncs(machine: &Machine, hangs: bool) {
    machine.delay_syncs(if hangs { HOUR } else { Duration::ZERO });
}

fn copy_directory(from: &Path, to: &Path) {
    assert!(Command::new("cp").arg("-a").arg(from).arg(to).status().unwrap().success());
}

#[tokio::test]
async fn a_directory_that_is_rolled_back_is_noticed_and_its_node_joins_as_new() {
    for restarts_first in [false, true] {
        let mut cluster = Cluster::start(3, &["--persistence=log"]).await;
        let cache = cluster.client().await.with_ack(Ack::Sync);
        let mut data = Dataset::new(keys(300), 10).stored(&cache).await;
        let (backups, restored) = (tempfile::tempdir().unwrap(), 1);
        let backup = backups.path().join("data");
        cluster[restored].signal(rustix::process::Signal::STOP);
        copy_directory(&cluster[restored].data_dir(), &backup);
        cluster[restored].signal(rustix::process::Signal::CONT);
        if restarts_first {
            cluster[restored].stop().await;
            cluster.start_node(restored);
        }
        cluster[0].order("node weight n2 1.5").await;
        cluster.settle().await;
        data.rewrite(&cache).await.unwrap();

        cluster[restored].kill();
        cluster[restored].wipe();
        copy_directory(&backup, &cluster[restored].data_dir());
        // Without seeds, a node that had simply been wiped would found a cluster of its own.
        cluster[restored].flags.retain(|flag| !flag.starts_with("--seeds"));
        cluster[restored].start();
        cluster.settle().await;
        assert_eq!(cluster[restored].log().matches("is an older copy").count(), 1);

        // The next failover needs the restored node's vote and its copies.
        cluster[0].kill();
        cluster.settle().await;
        data.assert_intact(&cache).await;
    }
}

#[tokio::test]
async fn a_follower_whose_disk_has_failed_or_hangs_is_never_left_with_the_only_copy_of_an_acknowledged_write() {
    for set_fault in [Machine::fail_syncs, hang_syncs] {
        let (cluster, machines) = Machine::plan_cluster(3, &ALWAYS);
        let mut cluster = cluster.launch().await;
        let cache = cluster.client().await.with_timeout(Duration::from_secs(30));
        let key = cluster.key_on(&[0, 1]).await;
        let mut data = Dataset::tagged(&key, 100, 10).stored(&cache).await;
        set_fault(&machines[1], true);
        data.rewrite(&cache).await.unwrap();

        cluster[0].kill();
        cluster[2].await_state_of(&cluster[0], "down").await;
        cluster[1].kill();
        set_fault(&machines[1], false);
        // What such a disk has been given since its last sync cannot be relied on.
        std::fs::remove_dir_all(cluster[1].data_dir().join("keys")).unwrap();
        [0, 1].into_iter().for_each(|node| cluster.start_node(node));
        cluster.settle().await;
        data.assert_intact(&cache).await;
    }
}

#[tokio::test]
async fn with_fsync_always_the_slots_leave_a_failed_disk_and_return_once_it_works() {
    assert_slots_leave_and_return("--fsync=always", Machine::fail_syncs).await;
}

#[tokio::test]
async fn the_slots_leave_a_disk_that_hangs_and_return_once_it_works() {
    tokio::join!(
        assert_slots_leave_and_return("--fsync=always", hang_syncs),
        assert_slots_leave_and_return("--fsync=1s", hang_syncs)
    );
}

async fn assert_slots_leave_and_return(fsync: &str, set_fault: fn(&Machine, bool)) {
    let (cluster, machines) = Machine::plan_cluster(3, &["--persistence=log", fsync]);
    let cluster = cluster.launch().await;
    let cache = cluster.client().await;
    let mut data = Dataset::new(keys(300), 10).stored(&cache).await;
    let slots_of_failed = async || {
        let status = cluster[0].status().await.unwrap();
        status.nodes[1].primary_slots + status.nodes[1].follower_slots
    };
    set_fault(&machines[1], true);
    eventually("every key can be written again", async || data.rewrite(&cache).await.is_ok()).await;
    eventually("the node holds nothing", async || slots_of_failed().await == 0).await;
    set_fault(&machines[1], false);
    eventually("the node has its share again", async || slots_of_failed().await > 9000).await;
    cluster.settle().await;
    data.assert_intact(&cache).await;
}

#[tokio::test]
async fn a_follower_whose_disk_hangs_does_not_stop_its_primarys_reads() {
    let (cluster, machines) = Machine::plan_cluster(3, &["--persistence=log", "--max-memory=64mb"]);
    let cluster = cluster.launch().await;
    let (key, mut redis) = (cluster.key_on(&[0, 1]).await, cluster[0].plain().await);
    let cache = cluster.client().await;
    assert_eq!(redis.run(&format!("SET {key} value")).await, "OK");
    machines[1].delay_syncs(HOUR);
    let write = async {
        while cluster.copies_of(&key).await.contains(&1) {
            // A write may time out while the follower holds it up.
            let _ = cache.set(format!("{{{key}}}filler"), vec![0; 500_000]).await;
        }
    };
    let read = async {
        loop {
            assert_eq!(redis.run(&format!("GET {key}")).await, "value");
        }
    };
    tokio::select! {
        () = write => {}
        () = read => {}
    }
    assert_eq!(cluster.copies_of(&key).await[0], 0);
}
