//! `MULTI` and `WATCH` across nodes. What they do on one node is compared with Redis in `tests/interop`.

use crate::support::{Cluster, Redis, Resp};

async fn transact(redis: &mut Redis, commands: &[String]) -> Resp {
    let framed = ["MULTI".into()].into_iter().chain(commands.iter().cloned()).chain(["EXEC".into()]);
    redis.pipeline(framed).await.pop().unwrap()
}

#[tokio::test]
async fn a_block_over_several_nodes_is_split_unless_it_is_watched_or_the_setting_forbids() {
    let cluster = Cluster::start(3, &[]).await;
    let (a, b) = (cluster.key_on(&[1]).await, cluster.key_on(&[2]).await);
    let mut redis = cluster[0].plain().await;
    let block = [format!("MSET {a} 1 {b} 2"), format!("INCR {b}"), "PING".into(), format!("MGET {b} {a}")];
    let text = |text: &str| Resp::Text(text.into());
    let results = [text("OK"), Resp::Integer(3), text("PONG"), Resp::Array(vec![text("3"), text("1")])];
    assert_eq!(transact(&mut redis, &block).await.items(), results);

    let cut = [format!("INCR {a}"), "DBSIZE".into(), "FLUSHDB".into(), format!("INCR {b}")];
    assert_eq!(
        transact(&mut redis, &cut).await.items(),
        [Resp::Integer(2), Resp::Integer(2), text("OK"), Resp::Integer(1)]
    );

    assert!(transact(&mut redis, &[format!("INCR {b}"), format!("RENAME {b} {a}")]).await.is_error("CROSSSLOT"));
    assert_eq!(redis.run(&format!("WATCH {a}")).await, "OK");
    assert!(transact(&mut redis, &block).await.is_error("CROSSSLOT"));
    assert!(cluster[0].cachectl(&["config", "set", "split-transactions", "no"]).status.success());
    assert!(transact(&mut redis, &block).await.is_error("CROSSSLOT"));
    assert_eq!(redis.run(&format!("GET {b}")).await, "1");
}

#[tokio::test]
async fn the_cluster_port_redirects_a_block_as_it_is_queued() {
    let cluster = Cluster::start(3, &[]).await;
    let (mut redis, key) = (cluster[0].cluster_port().await, cluster.key_on(&[1]).await);
    let replies = redis.pipeline(["MULTI".into(), format!("INCR {key}"), "EXEC".into()]).await;
    assert!(replies[1].is_error("MOVED") && replies[2].is_error("EXECABORT"), "{replies:?}");
}

#[tokio::test]
async fn watchers_on_every_node_lose_no_increment() {
    let cluster = Cluster::start(3, &[]).await;
    let add = async |node: usize| {
        let (mut redis, mut added) = (cluster[node].plain().await, 0);
        while added < 50 {
            assert_eq!(redis.run("WATCH {c}count").await, "OK");
            let count: u64 = redis.run("GET {c}count").await.text().parse().unwrap();
            // Another key of the slot is no conflict, or this would never end.
            redis.run("INCR {c}tries").await;
            added += u64::from(transact(&mut redis, &[format!("SET {{c}}count {}", count + 1)]).await != Resp::Null);
        }
    };
    let mut redis = cluster[0].plain().await;
    redis.run("SET {c}count 0").await;
    tokio::join!(add(0), add(1), add(2));
    assert_eq!(redis.run("GET {c}count").await, "150");
}

#[tokio::test]
async fn an_open_watch_aborts_when_its_slot_moves_or_fails_over() {
    let mut cluster = Cluster::start(3, &[]).await;
    for (owner, is_killed) in [(1, false), (2, true)] {
        let key = cluster.key_on(&[owner]).await;
        let (mut watcher, mut other) = (cluster[0].plain().await, cluster[0].plain().await);
        assert_eq!(watcher.run(&format!("WATCH {key}")).await, "OK");
        if is_killed {
            cluster[owner].kill();
        } else {
            assert!(cluster[0].cachectl(&["failover", &cluster[owner].name]).status.success());
        }
        cluster.settle().await;
        assert_ne!(cluster.copies_of(&key).await[0], owner);
        assert_eq!(other.run(&format!("SET {key} theirs")).await, "OK");
        // Another watcher, on the new primary, must not make the old watch good again.
        assert_eq!(other.run(&format!("WATCH {key}")).await, "OK");
        assert_eq!(transact(&mut watcher, &[format!("SET {key} mine")]).await, Resp::Null);
        assert_eq!(transact(&mut other, &[format!("GET {key}")]).await.items()[0], "theirs");
    }
}

#[tokio::test]
async fn a_failover_keeps_all_of_a_block_or_none() {
    let mut cluster = Cluster::start(3, &[]).await;
    let key = cluster.key_on(&[1]).await;
    let (mut writer, filler) = (cluster[1].plain().await, "x".repeat(100_000));
    // Each block spans several frames of the replication stream.
    let mut block = vec!["MULTI".to_owned(), format!("INCR {{{key}}}first")];
    block.extend((0..10).map(|number| format!("SET {{{key}}}{number} {filler}")));
    block.extend([format!("INCR {{{key}}}last"), "EXEC".into()]);
    writer.pipeline(block.clone()).await;
    assert_eq!(writer.run("WAIT 1 0").await, 1);
    writer.pipeline(block.iter().cycle().take(10 * block.len()).cloned()).await;
    cluster[1].kill();

    cluster.settle().await;
    let counts = cluster[0].plain().await.run(&format!("MGET {{{key}}}first {{{key}}}last")).await;
    assert_eq!(counts.items()[0].text(), counts.items()[1].text());
}
