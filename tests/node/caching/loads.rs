//! Who loads, and what may be stored. Two clients stand for two processes.

use std::convert::Infallible;
use std::time::Duration;

use super::{Loading, load, patient, stored};
use crate::support::{HOUR, Node, Resp, eventually};

#[tokio::test]
async fn a_slow_loader_cannot_store_an_old_value_after_a_write_or_a_delete() {
    let node = Node::alone(&[]).await;
    let (cache, mut redis) = (node.client().await, node.plain().await);
    for (commands, expected) in [
        (&["SET key new"][..], Some("new")),
        (&["SET key new", "DEL key"], None),
        (&["DEL key"], None),
        (&["UNLINK key"], None),
        (&["GETDEL key"], None),
        (&["EXPIRE key 0"], None),
        (&["SET key new XX"], None),
        (&["SUNIONSTORE key nothing"], None),
        (&["EVAL return(redis.call('DEL',KEYS[1])) 1 key"], None),
        (&["INVALIDATE.TAG tag"], None),
        (&["INVALIDATE.PREFIX k"], None),
        (&["FLUSHDB"], None),
        (&["INVALIDATE.TAG other", "INVALIDATE.PREFIX keys", "DEL other", "GET key"], Some("old")),
    ] {
        cache.del("key").await.unwrap();
        let slow = Loading::begin(&cache, "key", patient().tag("tag")).await;
        redis.pipeline(commands.iter().map(|&command| command.into())).await;
        assert_eq!(slow.end(Ok("old")).await.unwrap(), "old");
        assert_eq!(stored(&cache, "key").await.as_deref(), expected, "{commands:?}");
    }
}

#[tokio::test]
async fn a_caller_who_comes_after_a_delete_does_not_share_the_load_from_before_it() {
    let node = Node::alone(&[]).await;
    let cache = node.client().await;
    let slow = Loading::begin(&cache, "key", patient()).await;
    node.plain().await.run("DEL key").await;
    let late = load(&cache, "key", patient(), "new");
    eventually("it has missed", async || cache.stats().cluster.misses == 2).await;
    slow.end(Ok("old")).await.unwrap();
    assert_eq!(late.await.unwrap(), "new");
}

#[tokio::test]
async fn waiters_are_woken_by_the_fill_or_by_a_write() {
    let node = Node::alone(&[]).await;
    let (one, other) = (node.client().await, node.client().await);
    let loading = Loading::begin(&one, "filled", patient()).await;
    let waiters = [&one, &other, &other].map(|cache| load(cache, "filled", patient(), "not loaded"));
    node.await_blocked_clients(1).await;
    loading.end(Ok("loaded")).await.unwrap();
    for waiter in waiters {
        assert_eq!(waiter.await.unwrap(), "loaded");
    }
    assert_eq!((one.stats().source.hits, other.stats().source.hits, other.stats().coalesced), (1, 0, 2));

    let _loading = Loading::begin(&one, "written", patient()).await;
    let waiter = load(&other, "written", patient(), "not loaded");
    node.await_blocked_clients(1).await;
    one.set("written", "by hand").await.unwrap();
    assert_eq!(waiter.await.unwrap(), "by hand");
}

#[tokio::test]
async fn another_caller_takes_over_from_a_loader_that_fails_or_is_cancelled() {
    let node = Node::alone(&[]).await;
    for (is_cancelled, is_remote) in [(false, false), (false, true), (true, false), (true, true)] {
        let cache = node.client().await;
        cache.del("key").await.unwrap();
        let first = Loading::begin(&cache, "key", patient()).await;
        let second = load(&if is_remote { node.client().await } else { cache.clone() }, "key", patient(), "second");
        match is_remote {
            true => node.await_blocked_clients(1).await,
            false => eventually("it has missed", async || cache.stats().cluster.misses == 2).await,
        }
        match is_cancelled {
            true => first.call.abort(),
            false => assert_eq!(first.end(Err("down")).await, Err("down")),
        }
        assert_eq!(second.await.unwrap(), "second");
        assert_eq!(stored(&cache, "key").await.unwrap(), "second");
    }
}

#[tokio::test]
async fn a_loader_that_hangs_is_replaced_and_stores_nothing() {
    let node = Node::alone(&[]).await;
    let (one, other, short) = (node.client().await, node.client().await, Duration::from_millis(200));
    let hung = Loading::begin(&one, "key", patient().lease(short).max_load_time(short)).await;
    assert_eq!(load(&other, "key", patient(), "new").await.unwrap(), "new");
    hung.end(Ok("old")).await.unwrap();
    assert_eq!(stored(&one, "key").await.unwrap(), "new");
}

#[tokio::test]
async fn a_batch_loads_what_is_missing_and_waits_for_what_another_is_loading() {
    let node = Node::alone(&[]).await;
    let (cache, other) = (node.client().await, node.client().await);
    cache.set_value("cached", "before", HOUR).await.unwrap();
    let (busy, failing) = (Loading::begin(&other, "busy", patient()).await, Loading::begin(&other, "fails", patient()));
    let (failing, mut calls) = (failing.await, Vec::new());
    let batch = cache.get_or_load_many(["cached", "a", "busy", "absent", "fails", "a"], patient(), |keys| {
        calls.push(keys.clone());
        let found = keys.into_iter().filter(|&key| key != "absent").map(|key| (key, key.to_uppercase()));
        std::future::ready(Ok::<_, Infallible>(found))
    });
    let (Ok(values), ()) = tokio::join!(batch, async {
        node.await_blocked_clients(1).await;
        failing.end(Err("down")).await.unwrap_err();
        busy.end(Ok("by another")).await.unwrap();
    });
    let values: Vec<Option<&str>> = values.iter().map(Option::as_deref).collect();
    assert_eq!(values, [Some("before"), Some("A"), Some("by another"), None, Some("FAILS"), Some("A")]);
    assert_eq!(calls, [vec!["a", "absent"], vec!["fails"]]);
}

#[tokio::test]
async fn while_the_cluster_is_down_loads_go_to_the_source_and_are_still_shared() {
    let mut node = Node::alone(&[]).await;
    let cache = node.client().await.with_timeout(Duration::from_millis(300));
    node.kill();
    eventually("the breaker opens", async || {
        assert_eq!(load(&cache, "key", HOUR, "direct").await.unwrap(), "direct");
        cache.stats().is_breaker_open
    })
    .await;
    let (before, loading) = (cache.stats(), Loading::begin(&cache, "key", patient()).await);
    let waiter = load(&cache, "key", patient(), "not loaded");
    eventually("it has missed", async || cache.stats().local.misses == before.local.misses + 2).await;
    loading.end(Ok("shared")).await.unwrap();
    assert_eq!(waiter.await.unwrap(), "shared");
    assert_eq!(cache.stats().cluster, before.cluster);

    node.start();
    eventually("values are cached again", async || {
        load(&cache, "key", HOUR, "cached").await.unwrap();
        cache.exists("key").await == Ok(true)
    })
    .await;
}

#[tokio::test]
async fn any_redis_client_can_use_a_lease() {
    let node = Node::alone(&[]).await;
    let (mut loader, mut waiter) = (node.plain().await, node.cluster_port().await);
    let granted = loader.run("LEASE.GET key 60000").await;
    let [Resp::Null, Resp::Integer(-2), Resp::Integer(token @ 1..)] = *granted.items() else { panic!("{granted:?}") };
    assert_eq!(waiter.run("LEASE.GET key 60000").await.items()[2], 0);
    assert_eq!(waiter.run("LEASE.WAIT key 60000 0.01").await, Resp::Null);
    assert_eq!(waiter.run(&format!("LEASE.FILL key {} forged", token + 1)).await, 0);
    let (woken, ()) = tokio::join!(waiter.run("LEASE.WAIT key 60000 0"), async {
        node.await_blocked_clients(1).await;
        assert_eq!(loader.run(&format!("LEASE.RENEW key {token} 60000")).await, 1);
        assert_eq!(loader.run(&format!("LEASE.FILL key {token} value")).await, 1);
    });
    assert_eq!(woken.items(), [Resp::Text("value".into()), Resp::Integer(-1), Resp::Integer(0)]);
    assert_eq!(loader.run(&format!("LEASE.FILL key {token} again")).await, 0);
    for bad in ["0", "-1", "x", "9223372036854775807", "1 TAG", "1 REFRESH x"] {
        assert!(loader.run(&format!("LEASE.GET other {bad}")).await.is_error("ERR"), "{bad}");
    }
}
