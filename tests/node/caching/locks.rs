use std::time::Duration;

use tokio::task::JoinSet;

use crate::memory::fill;
use crate::support::{Cluster, HOUR, Node, Resp, until};

#[tokio::test]
async fn holders_take_turns_with_rising_tokens() {
    let cluster = Cluster::start(2, &[]).await;
    let mut workers = JoinSet::new();
    for _ in 0..5 {
        let cache = cluster.client().await.with_local_reads(false);
        workers.spawn(async move {
            for _ in 0..20 {
                let guard = cache.lock("lock").lease(HOUR).acquire().await.unwrap();
                let (count, last): (u32, u128) = cache.get_value("count").await.unwrap().unwrap_or_default();
                assert!(guard.token() > last);
                cache.set_value("count", &(count + 1, guard.token()), HOUR).await.unwrap();
            }
        });
    }
    workers.join_all().await;
    assert!(matches!(cluster.client().await.get_value::<(u32, u128)>("count").await, Ok(Some((100, _)))));
}

#[tokio::test]
async fn a_lock_is_renewed_past_its_lease_and_a_wait_for_it_times_out() {
    let (node, lease) = (Node::alone(&[]).await, Duration::from_secs(2));
    let lock = node.client().await.lock("lock").lease(lease).owner("indexer");
    let guard = lock.acquire().await.unwrap();
    assert!(lock.acquire_timeout(lease * 2).await.unwrap().is_none());
    assert!(guard.is_held());
    assert_eq!(lock.holder().await.unwrap().unwrap(), "indexer");
    guard.release().await.unwrap();
    assert_eq!(lock.holder().await, Ok(None));
}

#[tokio::test]
async fn a_waiter_gets_the_lock_when_its_holders_lease_ends_and_a_cancelled_one_does_not() {
    let node = Node::alone(&[]).await;
    let (lock, mut dead) = (node.client().await.lock("lock").lease(HOUR), node.plain().await);
    let first = dead.run("LOCK.ACQUIRE lock dead 3600000").await;
    tokio::select! {
        guard = lock.acquire() => panic!("{guard:?}"),
        () = node.await_blocked_clients(1) => {}
    }
    assert_eq!(dead.run("LOCK.RENEW lock dead 200").await, 1);
    let guard = lock.acquire().await.unwrap();
    assert!(*format!("{:032x}", guard.token()) > *first.text());
    assert_eq!(dead.run("LOCK.RENEW lock dead 200").await, 0);
    assert_eq!(dead.run("LOCK.RELEASE lock dead").await, 0);
    assert_eq!(dead.run("LOCK.ACQUIRE lock dead 200").await, Resp::Null);
}

#[tokio::test]
async fn a_holder_hears_that_its_lock_was_taken_away_or_cannot_be_renewed() {
    let mut node = Node::alone(&[]).await;
    let cache = node.client().await;
    let lock = cache.lock("lock").lease(Duration::from_secs(1));
    let deleted = lock.acquire().await.unwrap();
    cache.del("lock").await.unwrap();
    let successor = lock.clone().lease(HOUR).acquire().await.unwrap();
    deleted.lost().await;
    deleted.release().await.unwrap();
    assert!(lock.try_acquire().await.unwrap().is_none());

    drop(successor);
    let cut_off = until("dropping it releases it", async || lock.try_acquire().await.unwrap()).await;
    node.kill();
    cut_off.lost().await;
    assert!(!cut_off.is_held());
}

#[tokio::test]
async fn a_held_lock_is_neither_evicted_nor_invalidated() {
    let node = Node::alone(&["--max-memory=16mb", "--eviction=fifo"]).await;
    let cache = node.client().await;
    let lock = cache.lock("lock").lease(HOUR);
    let _guard = lock.acquire().await.unwrap();
    let _ = cache.unpin("lock").await;
    fill(&cache, "key:", 40_000, 1000).await.unwrap();
    assert!(cache.invalidate_prefix("").await.unwrap() < 20_000);
    assert!(lock.try_acquire().await.unwrap().is_none());
}

#[tokio::test]
async fn only_its_owner_can_move_the_end_of_a_lock_and_its_pin_goes_with_it() {
    let node = Node::alone(&[]).await;
    let mut redis = node.plain().await;
    redis.run("LOCK.ACQUIRE lock owner 3600000").await;
    for command in ["RENAME", "COPY", "MOVE", "PEXPIRE", "TAG"].map(|name| format!("{name} lock 1")) {
        assert!(redis.run(&command).await.is_error("WRONGTYPE"), "{command}");
    }
    for command in ["PERSIST lock", "UNPIN lock", "RENEW lock SLIDING 1000", "GETEX lock PERSIST"] {
        assert!(redis.run(command).await.is_error("WRONGTYPE"), "{command}");
    }
    redis.pipeline(["SET lock value".into(), "SET plain value".into()]).await;
    assert_eq!(redis.run("RETENTION lock").await, redis.run("RETENTION plain").await);
}
