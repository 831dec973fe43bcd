//! However long earlier commands take, each command needs a lease of its own, and has its own time. And slow work on one
//! node delays only that node's keys.

use std::time::{SystemTime, UNIX_EPOCH};

use futures_util::FutureExt;
use futures_util::future::join_all;
use ringcache_proto::slot_of;
use ringcache_proto::v1::value::Kind;
use ringcache_proto::v1::{Command, Routing};

use crate::support::{Cluster, Node, Redis, Resp, eventually, link_to};

const BUSY: &str = "local function now() local t = redis.call('TIME') return t[1] * 1000 + t[2] / 1000 end \
    local stop = now() + ARGV[1] while now() < stop do end";

type Words = Vec<String>;

fn words(line: &str) -> Words {
    line.split(' ').map(Into::into).collect()
}

fn busy(key: &str, duration_ms: u64) -> Words {
    ["EVAL", BUSY, "1", key, &duration_ms.to_string()].map(Into::into).into()
}

async fn over_resp(node: &Node, commands: Vec<Words>) -> Vec<Resp> {
    let mut redis = node.plain().await;
    redis.write(commands.iter().map(|words| Redis::encode(words)).collect::<String>()).await;
    let mut replies = Vec::new();
    for _ in &commands {
        replies.push(redis.read().await);
    }
    replies
}

async fn over_grpc(node: &Node, commands: Vec<Words>) -> Vec<Resp> {
    let command = |words: Words| Command {
        args: words.into_iter().map(Into::into).collect(),
        routing: Routing::Forward.into(),
        ..Command::default()
    };
    let link = link_to(&node.address());
    let values = join_all(link.send_together(commands.into_iter().map(command).collect()).await).await;
    let reply = |kind| match kind {
        Some(Kind::Status(status)) => Resp::Text(status),
        Some(Kind::Data(data)) => Resp::Text(String::from_utf8_lossy(&data).into()),
        Some(Kind::Integer(integer)) => Resp::Integer(integer),
        Some(Kind::Null(_)) => Resp::Null,
        other => Resp::Error(format!("{other:?}")),
    };
    values.into_iter().map(|value| reply(value.kind)).collect()
}

/// One client sends the primary so many scripts of 200 ms, and then takes a lock and a number. Another does the same
/// through a second node, as soon as the first has finished or its node has been replaced. Returns both pairs of replies.
async fn contend(scripts: usize, send: impl AsyncFn(&Node, Vec<Words>) -> Vec<Resp>) -> [Vec<Resp>; 2] {
    let cluster = Cluster::start(3, &[]).await;
    let key = cluster.key_on(&[0]).await;
    let claim = |owner| vec![words(&format!("SET {{{key}}}lock {owner} NX")), words(&format!("INCR {{{key}}}n"))];
    let has_finished = std::cell::Cell::new(false);
    let first = async {
        let replies = send(&cluster[0], [vec![busy(&key, 200); scripts], claim("first")].concat()).await;
        has_finished.set(true);
        replies
    };
    let second = async {
        eventually("the first has finished or been replaced", async || {
            let map = cluster[1].slot_map().await;
            has_finished.get() || map.nodes()[map.primary(slot_of(key.as_bytes()))].name != cluster[0].name
        })
        .await;
        over_resp(&cluster[1], claim("second")).await
    };
    let (first, second) = tokio::join!(first, second);
    [first[first.len().saturating_sub(2)..].to_vec(), second]
}

fn assert_one_winner(replies: &[Vec<Resp>; 2]) {
    assert_eq!(replies.iter().filter(|replies| replies[0] == "OK").count(), 1, "{replies:?}");
    assert_eq!(replies.iter().filter(|replies| replies.last().unwrap() == &1).count(), 1, "{replies:?}");
}

#[tokio::test]
async fn a_slow_redis_pipeline_does_not_make_two_primaries() {
    assert_one_winner(&contend(35, over_resp).await);
}

#[tokio::test]
async fn a_slow_grpc_batch_does_not_make_two_primaries() {
    assert_one_winner(&contend(35, over_grpc).await);
}

#[tokio::test]
async fn a_transaction_that_outlasts_its_primary_is_not_acknowledged() {
    let in_transaction = async |node: &Node, commands: Vec<Words>| match over_resp(
        node,
        [vec![words("MULTI")], commands, vec![words("EXEC")]].concat(),
    )
    .await
    .pop()
    .unwrap()
    {
        Resp::Array(replies) => replies,
        refusal => vec![refusal],
    };
    // A node that is busy for this long counts as stuck.
    let replies = contend(70, in_transaction).await;
    assert_one_winner(&replies);
    assert!(replies[0][0].is_error("UNKNOWN"), "{replies:?}");
}

#[tokio::test]
async fn a_deadline_counts_from_its_own_command_and_passes_within_a_pipeline() {
    async fn check(cluster: &Cluster, send: impl AsyncFn(&Node, Vec<Words>) -> Vec<Resp>) {
        let key = cluster.key_on(&[0]).await;
        let (set, deadline) = (words(&format!("SET {key} v PX 60000")), words(&format!("PEXPIRETIME {key}")));
        let sent_at_ms = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_millis() as i64;
        let replies = send(&cluster[0], vec![busy(&key, 300), set, deadline]).await;
        assert!(
            matches!(replies[2], Resp::Integer(at_ms) if at_ms >= sent_at_ms + 60_300),
            "{sent_at_ms}: {replies:?}"
        );

        assert_eq!(send(&cluster[0], vec![words(&format!("SET {key} v PX 250"))]).await[0], "OK");
        assert_eq!(send(&cluster[0], vec![busy(&key, 300), words(&format!("GET {key}"))]).await[1], Resp::Null);
    }
    let cluster = Cluster::start(3, &[]).await;
    check(&cluster, over_resp).await;
    check(&cluster, over_grpc).await;
}

async fn fetched_slots(cluster: &Cluster) -> u64 {
    let mut fetched = 0;
    for node in cluster.iter() {
        fetched += node.cluster_port().await.info("sync_full").await;
    }
    fetched
}

#[tokio::test]
async fn while_one_node_is_busy_the_others_serve_and_nothing_fails_over_or_is_copied() {
    for threads in ["--threads=1", "--threads=2"] {
        let cluster = Cluster::start(3, &[threads, "--script-timeout=10s"]).await;
        let (slow_key, followed_key) = (cluster.key_on(&[0]).await, cluster.key_on(&[1, 0]).await);
        let (mut other, fetched) = (cluster[1].plain().await, fetched_slots(&cluster).await);
        let now = async |redis: &mut Redis| redis.run("TIME").await.items()[0].text().parse::<u64>().unwrap();

        let mut slow = cluster[0].plain().await;
        slow.write(Redis::encode(&busy(&slow_key, 6000))).await;
        // A lease lasts less than a second. So each of these would wait for the script if the lease did.
        let (end_s, mut count) = (now(&mut other).await + 4, 0);
        eventually("the script has run for some leases", async || {
            count += 1;
            assert_eq!(other.run(&format!("INCR {followed_key}")).await, count);
            now(&mut other).await >= end_s
        })
        .await;
        assert!(slow.read().now_or_never().is_none(), "the other node waited for the script");

        assert_eq!(slow.read().await, Resp::Null);
        cluster.settle().await;
        cluster[1].assert_no_events(&["down", "failover"]).await;
        assert_eq!(fetched_slots(&cluster).await, fetched);
    }
}

#[tokio::test]
async fn a_follower_ends_up_with_all_of_a_very_large_change_in_memory_and_on_disk() {
    let mut cluster = Cluster::start(3, &["--persistence=log", "--ack=sync"]).await;
    let (key, mut redis) = (cluster.key_on(&[0, 1]).await, cluster[0].plain().await);
    let members: Vec<String> = (0..60_000).map(|number| format!("{number} member:{number}")).collect();
    assert_eq!(redis.run(&format!("ZADD {key} {}", members.join(" "))).await, 60_000);
    assert_eq!(redis.run(&format!("ZREMRANGEBYSCORE {key} 10000 49999")).await, 40_000);
    cluster[0].kill();
    let count = format!("ZCARD {key}");
    eventually("the follower has taken over", async || cluster[1].plain().await.run(&count).await == 20_000).await;
    for index in [2, 1] {
        cluster[index].stop().await;
    }
    (0..3).for_each(|index| cluster.start_node(index));
    cluster.settle().await;
    assert_eq!(cluster[1].plain().await.run(&count).await, 20_000);
}
