//! One node's keys on disk: kills, torn and damaged files, and a disk that is full.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::Duration;

use ringcache_client::{Client, SetOptions};
use ringcache_proto::slot_of;
use rustix::process::{Pid, Resource, Rlimit, prlimit};
use tokio::task::JoinSet;

use crate::harness::Dataset;
use crate::support::{HOUR, Node, Redis, Resp, eventually, keys};

const ALWAYS: [&str; 2] = ["--persistence=log", "--fsync=always"];

impl Node {
    async fn start_again(&mut self) -> Client {
        self.start();
        self.await_ready().await;
        self.client().await
    }

    /// The last with this extension.
    fn file(&self, extension: &str) -> PathBuf {
        let paths = std::fs::read_dir(self.data_dir().join("keys")).unwrap().map(|entry| entry.unwrap().path());
        paths.filter(|path| path.extension().is_some_and(|it| it == extension)).max().unwrap()
    }

    fn limit_files(&self, bytes: Option<u64>) {
        let limit = Rlimit { current: bytes, maximum: None };
        prlimit(Pid::from_raw(self.pid() as i32), Resource::Fsize, limit).unwrap();
    }
}

/// Each step is one script on a counter, a list and a large value, so a step that is lost, repeated or split shows.
const STEP: &str = "local n = redis.call('INCR', KEYS[1]) redis.call('RPUSH', KEYS[2], n) \
                    redis.call('LTRIM', KEYS[2], -500, -1) redis.call('SET', KEYS[3], string.rep(n .. ' ', 500)) return n";

/// Returns how many of the kills came during a snapshot.
async fn kill_at_random_moments(kills: usize) -> usize {
    let mut node =
        Node::alone(&[&ALWAYS[..], &["--compact-log-at=1", "--max-memory=256mb", "--threads=2"]].concat()).await;
    let data = Dataset::new(keys(5000), 200).stored(&node.client().await).await;
    let (acknowledged, mut during_snapshots): (Arc<[AtomicI64; 8]>, usize) = (Arc::default(), 0);
    let names = |writer: usize| ["count", "list", "value"].map(|name| format!("{{{writer}}}{name}"));
    for kill in 0..kills {
        let mut writers = JoinSet::new();
        for writer in 0..acknowledged.len() {
            let (mut redis, acknowledged, [count, list, value]) =
                (node.plain().await, acknowledged.clone(), names(writer));
            writers.spawn(async move {
                let request = Redis::encode(&["EVAL", STEP, "3", &count, &list, &value]);
                while let Some(Resp::Integer(step)) = redis.try_exchange(&request).await {
                    acknowledged[writer].store(step, Ordering::Relaxed);
                }
            });
        }
        tokio::time::sleep(Duration::from_millis(rand::random_range(0..150))).await;
        if kill % 2 == 0 {
            node.plain().await.run("BGSAVE").await;
            tokio::time::sleep(Duration::from_millis(rand::random_range(0..40))).await;
        }
        node.kill();
        writers.join_all().await;
        let files = std::fs::read_dir(node.data_dir().join("keys")).unwrap();
        during_snapshots +=
            files.filter(|file| file.as_ref().unwrap().path().to_string_lossy().ends_with(".snapshot.tmp")).count();

        let cache = node.start_again().await.with_local_reads(false);
        for (writer, acknowledged) in acknowledged.iter().enumerate() {
            let [count, list, value] = names(writer);
            let step: i64 = cache.get_value(count).await.unwrap().unwrap_or(0);
            assert!((0..=1).contains(&(step - acknowledged.swap(step, Ordering::Relaxed))), "after kill {kill}");
            let items: Vec<String> = (1.max(step - 499)..=step).map(|item| item.to_string()).collect();
            assert_eq!(cache.list(list).range(..).await.unwrap(), items);
            assert_eq!(cache.get(value).await.unwrap(), (step > 0).then(|| format!("{step} ").repeat(500).into()));
        }
        data.assert_intact(&cache).await;
    }
    assert!(acknowledged.iter().all(|steps| steps.load(Ordering::Relaxed) > 0) && !node.log().contains("damaged"));
    during_snapshots
}

#[tokio::test]
async fn kills_at_random_moments_lose_no_acknowledged_write() {
    kill_at_random_moments(12).await;
}

#[tokio::test]
#[ignore = "takes minutes"]
async fn two_hundred_kills_lose_no_acknowledged_write() {
    let during_snapshots = kill_at_random_moments(200).await;
    println!("{during_snapshots} of the kills came during a snapshot");
    assert!(during_snapshots > 10);
}

#[tokio::test]
async fn keys_last_through_changes_of_mode_and_threads_without_those_that_have_expired() {
    let mut node = Node::alone(&["--persistence=snapshot", "--max-memory=512mb"]).await;
    let (mut cache, ttl) = (node.client().await, Duration::from_secs(1));
    let mut data = Dataset::spread(&cache).await;
    cache.set_with("tagged", "value", SetOptions::new().tags(["tag"]).pinned().expiry(HOUR)).await.unwrap();
    let retention = node.plain().await.run("RETENTION tagged").await;
    for flags in [
        ["--persistence=log", "--threads=2"],
        ["--persistence=both", "--threads=1"],
        ["--persistence=snapshot", "--threads=4"],
    ] {
        data.rewrite(&cache).await.unwrap();
        cache.set_ex("fleeting", "value", ttl).await.unwrap();
        let expired_at = tokio::time::Instant::now() + ttl;
        node.stop().await;
        tokio::time::sleep_until(expired_at).await;
        node.flags.extend(flags.map(String::from));
        cache = node.start_again().await;
        assert_eq!(cache.db_size().await, Ok(data.keys.len() as u64 + 1));
        data.assert_intact(&cache).await;
    }
    assert_eq!(node.plain().await.run("RETENTION tagged").await, retention);
    assert_eq!(cache.invalidate_tag("tag").await, Ok(1));
}

#[tokio::test]
async fn after_a_crash_a_snapshot_has_what_was_saved() {
    let mut node = Node::alone(&["--persistence=snapshot"]).await;
    let mut redis = node.plain().await;
    let started = redis.run("LASTSAVE").await;
    redis.run("SET saved value").await;
    eventually("LASTSAVE moves on", async || {
        assert_eq!(redis.run("BGSAVE").await, "Background saving started");
        redis.run("LASTSAVE").await != started
    })
    .await;
    assert_eq!(redis.run("SAVE").await, "OK");
    node.kill();
    assert_eq!(node.start_again().await.keys("*").await.unwrap(), ["saved"]);
    assert!(Node::alone(&[]).await.plain().await.run("SAVE").await.is_error("ERR solo keeps no keys on disk"));
}

#[tokio::test]
async fn the_log_is_compacted() {
    let mut node = Node::alone(&["--persistence=log", "--compact-log-at=1mb"]).await;
    let (cache, mut data) = (node.client().await, Dataset::new(keys(100), 1000));
    for _ in 0..300 {
        data.rewrite(&cache).await.unwrap();
    }
    eventually("the files are small", async || node.plain().await.info("aof_current_size").await < 2 << 20).await;
    node.stop().await;
    data.assert_intact(&node.start_again().await).await;
}

#[tokio::test]
async fn a_torn_tail_is_cut_off_and_reported() {
    let mut node = Node::alone(&ALWAYS).await;
    let cache = node.client().await;
    let data = Dataset::spread(&cache).await;
    let (log, whole) = (node.file("log"), node.file("log").metadata().unwrap().len());
    cache.set("torn", "value").await.unwrap();
    node.kill();
    std::fs::File::options().write(true).open(&log).unwrap().set_len(whole + 30).unwrap();

    let cache = node.start_again().await;
    assert!(node.log().contains(&format!("torn tail of 30 bytes at offset {whole} of {}", log.display())));
    assert_eq!(cache.get("torn").await, Ok(None));
    node.kill();
    data.assert_intact(&node.start_again().await).await;
}

/// Returns the slots that the node's log names as lost.
fn slots_named_as_lost(node: &Node) -> Vec<u16> {
    let log = node.log();
    let Some((_, list)) = log.split_once(" slots were left out: ") else { return Vec::new() };
    let runs = list.lines().next().unwrap().split(", ").map(|run| run.split_once('-').unwrap_or((run, run)));
    runs.flat_map(|(first, last)| first.parse().unwrap()..=last.parse().unwrap()).collect()
}

#[tokio::test]
async fn damage_costs_only_the_slots_that_it_touches_and_they_are_named() {
    for (mode, damaged, harm, max_lost_slots) in [
        ("log", "log", "flip", 32),
        ("both", "snapshot", "flip", 32),
        ("snapshot", "snapshot", "flip", 32),
        ("snapshot", "snapshot", "cut", 6000),
    ] {
        let mut node = Node::alone(&[&format!("--persistence={mode}")]).await;
        let cache = node.client().await;
        let mut data = Dataset::new(keys(5000), 1000).stored(&cache).await;
        data.rewrite(&cache).await.unwrap();
        node.stop().await;
        let path = node.file(damaged);
        let mut bytes = std::fs::read(&path).unwrap();
        // In a log, this is a value that has replaced an earlier one.
        let from = bytes.len() * 3 / 4;
        let at = from + bytes[from..].windows(4).position(|window| window == b"key:").unwrap() + 500;
        if harm == "flip" {
            bytes[at] ^= 1
        } else {
            bytes.truncate(at)
        }
        std::fs::write(&path, &bytes).unwrap();

        let cache = node.start_again().await;
        assert!(node.log().contains(&format!("{} is damaged at offset", path.display())), "{mode} {harm}");
        let (lost_slots, missing) = (slots_named_as_lost(&node), data.missing(&cache).await);
        assert!(!missing.is_empty() && lost_slots.len() <= max_lost_slots, "{mode} {harm}: {}", lost_slots.len());
        assert!(missing.iter().all(|key| lost_slots.contains(&slot_of(key.as_bytes()))));
        assert_eq!(node.stats().await.disk_errors, 1);
        assert_eq!(std::fs::read(node.data_dir().join("keys.damaged").join(path.file_name().unwrap())).unwrap(), bytes);
        data.rewrite(&cache).await.unwrap();
        node.stop().await;
        data.assert_intact(&node.start_again().await).await;
    }
}

#[tokio::test]
async fn a_flush_gives_the_disk_back() {
    for mode in ["log", "snapshot"] {
        let mut node = Node::alone(&[&format!("--persistence={mode}")]).await;
        let mut redis = node.plain().await;
        Dataset::new(keys(5000), 1000).stored(&node.client().await).await;
        assert_eq!(redis.run("SAVE").await, "OK");
        assert_eq!(redis.run("FLUSHALL").await, "OK");
        eventually("the files are small", async || redis.info("aof_current_size").await < 2 << 20).await;
        node.kill();
        assert_eq!(node.start_again().await.db_size().await, Ok(0));
    }
}

#[tokio::test]
async fn with_fsync_always_a_full_disk_refuses_writes_until_there_is_room() {
    let mut node = Node::alone(&ALWAYS).await;
    for is_killed in [true, false] {
        let cache = node.client().await;
        let data = Dataset::new(keys(5000), 1000).stored(&cache).await;
        node.limit_files(Some(4 << 20));
        eventually("writes are refused", async || {
            let refusal = cache.set("refused", "value").await.unwrap_err().to_string();
            refusal.starts_with("MISCONF") && refusal.contains("File too large")
        })
        .await;
        data.assert_intact(&cache).await;
        assert!(node.stats().await.disk_failure.starts_with("cannot write"));
        if !is_killed {
            node.limit_files(None);
            eventually("writes are taken again", async || cache.set("later", "value").await.is_ok()).await;
        }
        node.kill();
        let cache = node.start_again().await;
        data.assert_intact(&cache).await;
        assert_eq!(cache.exists("later").await, Ok(!is_killed));
    }
}

#[tokio::test]
async fn otherwise_a_full_disk_is_reported_and_leaves_the_last_snapshot_whole() {
    let mut node = Node::alone(&["--persistence=snapshot"]).await;
    let (cache, mut redis) = (node.client().await, node.plain().await);
    let saved = Dataset::new(keys(5000), 1000).stored(&cache).await;
    assert_eq!(redis.run("SAVE").await, "OK");
    node.limit_files(Some(4 << 20));
    cache.set("unsaved", "value").await.unwrap();
    assert!(redis.run("SAVE").await.is_error("ERR solo: cannot write"));
    assert!(redis.run("INFO persistence").await.text().contains("rdb_last_bgsave_status:err"));
    node.kill();
    saved.assert_intact(&node.start_again().await).await;
}

#[tokio::test]
async fn with_less_memory_a_node_loads_what_fits_and_says_so() {
    let mut node = Node::alone(&["--persistence=snapshot", "--max-memory=256mb"]).await;
    let data = Dataset::new(keys(40_000), 1000).stored(&node.client().await).await;
    node.stop().await;
    node.flags.push("--max-memory=16mb".into());
    assert!((20_000..35_000).contains(&data.missing(&node.start_again().await).await.len()));
    assert!(node.log().contains("do not fit in --max-memory"));
}
