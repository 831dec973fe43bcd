//! Whole databases through crashes, restarts and moves.

use std::cell::Cell;

use futures_util::future::join_all;
use rustix::process::Signal;

use crate::support::{Cluster, Resp, eventually, keys};

#[tokio::test]
async fn through_another_node_a_failover_loses_no_job_and_repeats_none() {
    const JOBS: usize = 3000;
    for signal in [Signal::KILL, Signal::STOP] {
        let cluster = Cluster::start(3, &[]).await;
        cluster[0].order("db set 20 --ack sync").await;
        let nodes = cluster.nodes_by_role(20).await;
        let (cluster, taken) = (&cluster, &Cell::new(0));
        let produce = async {
            let mut redis = cluster[nodes[1]].database(20).await;
            for job in 0..JOBS {
                let replies = redis.last_of(&format!("MULTI; INCR accepted; LPUSH queue {job}; EXEC")).await;
                assert_eq!(replies.items()[0], job as i64 + 1);
            }
            redis.run(&format!("LPUSH queue{}", " end".repeat(8))).await;
        };
        let work = async |worker: usize| {
            let (mut redis, mut jobs) = (cluster[nodes[1 + worker % 2]].database(20).await, Vec::new());
            while let Ok(job) = redis.run("BRPOP queue 0").await.texts()[1].parse::<usize>() {
                jobs.push(job);
                if taken.replace(taken.get() + 1) == JOBS / 3 {
                    cluster[nodes[0]].signal(signal);
                }
                assert!(matches!(redis.run("INCR done").await, Resp::Integer(_)));
            }
            jobs
        };
        let (jobs, ()) = tokio::join!(join_all((0..8).map(work)), produce);
        let mut jobs = jobs.concat();
        jobs.sort_unstable();
        assert!(jobs.into_iter().eq(0..JOBS));
        assert_eq!(cluster[nodes[2]].database(20).await.run("GET done").await, JOBS.to_string().as_str());
    }
}

#[tokio::test]
async fn a_command_whose_reply_was_lost_with_its_primary_is_answered_by_the_next() {
    let mut cluster = Cluster::start(3, &["--failure-timeout=2s", "--max-memory=1GiB", "--threads=1"]).await;
    let [primary, follower, other] = cluster.nodes_by_role(20).await[..] else { panic!() };
    let (mut worker, mut pusher) = (cluster[other].database(20).await, cluster[primary].database(20).await);
    worker.write("BLPOP queue 0\r\n").await;
    eventually("the worker waits", async || pusher.info("blocked_clients").await == 1).await;
    // The reply is too large for the buffers on the way to the paused node, so it cannot leave the primary whole.
    cluster[other].pause();
    let job = "j".repeat(6 << 20);
    assert_eq!(pusher.last_of(&format!("RPUSH queue {job}; WAIT 1 0")).await, 1);
    cluster[primary].kill();
    cluster[other].resume();
    assert!(worker.read().await.texts() == ["queue", &job]);
    assert_eq!(cluster[follower].database(20).await.run("LLEN queue").await, 0);
}

#[tokio::test]
async fn whole_databases_and_their_settings_survive_a_restart_and_a_backup() {
    let mut cluster = Cluster::start(3, &["--persistence=log"]).await;
    cluster[0].order("db set 3 --placement whole --name three").await;
    let read_back = async |cluster: &Cluster| {
        for db in [3, 16, 255] {
            let values = cluster[1].database(db).await.run("MGET saved logged").await;
            assert_eq!(values.texts(), [db.to_string(), db.to_string()]);
        }
    };
    for key in ["saved", "logged"] {
        let mut redis = cluster[0].plain().await;
        assert_eq!(redis.run("SAVE").await, "OK");
        for db in [3, 16, 255] {
            redis.last_of(&format!("SELECT {db}; SET {key} {db}; WAIT 1 0")).await;
        }
    }
    cluster.iter().for_each(|node| node.signal(Signal::TERM));
    for index in 0..3 {
        cluster[index].await_exit().await;
    }
    let cluster = cluster.launch().await;
    read_back(&cluster).await;
    assert_eq!(cluster[2].ctl("db list --json").await.json()["databases"][0]["name"], "three");

    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("backup").display().to_string();
    cluster[0].order(&format!("backup {file}")).await;
    cluster[0].plain().await.run("FLUSHALL").await;
    cluster[0].order(&format!("restore {file}")).await;
    read_back(&cluster).await;
}

#[tokio::test]
async fn large_whole_databases_go_to_different_nodes_which_then_lead_fewer_other_slots() {
    let cluster = Cluster::start(3, &["--max-memory=64MiB"]).await;
    let mut sharing = Vec::new();
    for db in 16..=255 {
        if sharing.len() < 2 && cluster.nodes_by_role(db).await[0] == 0 {
            sharing.push(db);
        }
    }
    let value = "v".repeat(100_000);
    for &db in &sharing {
        let replies =
            cluster[0].database(db).await.pipeline(keys(100).iter().map(|key| format!("SET {key} {value}"))).await;
        assert!(replies.iter().all(|reply| *reply == "OK"));
    }
    eventually("the databases have parted, and the node that leads neither leads the most slots", async || {
        let primaries = [cluster.nodes_by_role(sharing[0]).await[0], cluster.nodes_by_role(sharing[1]).await[0]];
        let status = cluster.settle().await;
        let slots = |node: usize| status.nodes[node].primary_slots;
        let free = (0..3).find(|node| !primaries.contains(node)).unwrap();
        primaries[0] != primaries[1] && primaries.iter().all(|&node| slots(node) < slots(free))
    })
    .await;
    for db in sharing {
        assert_eq!(cluster[0].database(db).await.run("DBSIZE").await, 100);
    }
}

#[tokio::test]
async fn a_database_is_led_in_its_zone_whenever_a_node_is_there() {
    let mut cluster = Cluster::plan(3, &[]);
    for (node, zone) in cluster.iter_mut().zip(["a", "b", "c"]) {
        node.flags.push(format!("--zone={zone}"));
    }
    let mut cluster = cluster.launch().await;
    cluster[0].database(20).await.last_of("SET key value; WAIT 1 0").await;
    cluster[0].ctl("db set 20 --zone nowhere").await.assert_fails(3, "no node is in the zone");
    for (node, zone) in ["a", "b", "c"].iter().enumerate() {
        cluster[0].order(&format!("db set 20 --zone {zone}")).await;
        assert_eq!(cluster.nodes_by_role(20).await[0], node);
    }
    cluster[2].kill();
    assert_eq!(cluster[0].database(20).await.run("GET key").await, "value");
    cluster.start_node(2);
    eventually("the database has returned", async || cluster.nodes_by_role(20).await[0] == 2).await;
}

#[tokio::test]
async fn no_job_is_handed_to_the_clients_of_a_node_that_hangs_once_it_is_down() {
    let cluster = Cluster::start(3, &[]).await;
    let nodes = cluster.nodes_by_role(20).await;
    let (mut worker, mut pusher) = (cluster[nodes[2]].database(20).await, cluster[nodes[0]].database(20).await);
    worker.write("BRPOP queue 0\r\n").await;
    eventually("the worker waits", async || pusher.info("blocked_clients").await == 1).await;
    cluster[nodes[2]].pause();
    eventually("it no longer waits", async || pusher.info("blocked_clients").await == 0).await;
    assert_eq!(pusher.last_of("LPUSH queue job; LLEN queue").await, 1);
    cluster[nodes[2]].resume();
    assert_eq!(worker.read().await.texts(), ["queue", "job"]);
}

#[tokio::test]
async fn an_old_snapshot_brings_no_key_back_into_a_slot_where_it_no_longer_belongs() {
    let mut cluster = Cluster::start(3, &["--persistence=snapshot"]).await;
    cluster[0].order("db set 4 --placement whole").await;
    let mut redis = cluster[0].plain().await;
    assert_eq!(redis.last_of("SELECT 3; MSET a 1 b 2; SELECT 4; MSET a 1 b 2; WAIT 1 0; SAVE; FLUSHALL").await, "OK");
    cluster[0].order("db set 3 --placement whole").await;
    cluster[0].order("db set 4 --placement spread").await;
    cluster.iter_mut().for_each(|node| node.kill());
    let cluster = cluster.launch().await;
    cluster[0].await_event("slots-restored").await;
    assert_eq!(cluster.await_replication(1).await, 0);
}
