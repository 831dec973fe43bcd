use std::time::Duration;

use ringcache_client::End::{Back, Front};
use ringcache_client::{Bytes, Client, Error, Value};
use rustix::process::Signal;
use tokio::task::JoinHandle;
use tokio::time::timeout;

use crate::support::{Cluster, Node, PATIENCE, eventually};

type Pop = JoinHandle<Result<Option<Bytes>, Error>>;

fn start_pop(cache: &Client, key: &str) -> Pop {
    let list = cache.list(key);
    tokio::spawn(async move { timeout(PATIENCE, list.pop_timeout(Front, Duration::MAX)).await.expect("it hangs") })
}

async fn await_blocked(node: &Node, count: u64) {
    let mut redis = node.cluster_port().await;
    eventually(&format!("{count} calls wait"), async || redis.info("blocked_clients").await == count).await;
}

#[tokio::test]
async fn each_wait_gives_what_is_there_or_ends_with_nothing() -> Result<(), Error> {
    let node = Node::alone(&[]).await;
    let cache = node.client().await;
    let (list, board) = (cache.list("{a}list"), cache.sorted_set("{a}board"));
    assert_eq!(list.pop_timeout(Front, Duration::ZERO).await?, None);
    assert_eq!(list.move_to_timeout("{a}other", Front, Back, Duration::ZERO).await?, None);
    assert_eq!(board.pop_timeout(Front, Duration::ZERO).await?, None);
    assert_eq!(cache.execute(["BLMPOP", "0.01", "1", "{a}list", "LEFT"]).await?, Value::Null);
    list.push(Back, "x").await?;
    assert_eq!(list.move_to_timeout("{a}other", Front, Back, PATIENCE).await?, Some("x".into()));
    assert_eq!(list.pop_any_timeout(["{a}other"], Back, PATIENCE).await?, Some(("{a}other".into(), "x".into())));
    board.insert_many([("low", 1.0), ("high", 2.0)]).await?;
    assert_eq!(board.pop_timeout(Back, PATIENCE).await?, Some(("high".into(), 2.0)));
    assert!(matches!(cache.list("{a}board").pop_timeout(Front, PATIENCE).await, Err(Error::WrongType(_))));

    let waited = node.cachectl(&["--timeout=2s", "--json", "exec", "BLPOP", "{a}list", "2.5"]);
    assert_eq!(waited.status.code(), Some(1), "{waited:?}");
    Ok(())
}

#[tokio::test]
async fn more_waits_than_a_connection_takes_hold_nothing_up_and_end_when_dropped() -> Result<(), Error> {
    let node = Node::alone(&[]).await;
    let cache = node.client().await;
    let mut pops: Vec<Pop> = (0..1100).map(|_| start_pop(&cache, "jobs")).collect();
    await_blocked(&node, 1100).await;
    pops.drain(1..).for_each(|pop| pop.abort());
    await_blocked(&node, 1).await;
    cache.list("jobs").push_many(Back, ["a", "b"]).await?;
    assert_eq!(pops.remove(0).await.unwrap()?, Some("a".into()));
    assert_eq!(cache.list("jobs").range(..).await?, ["b"]);
    Ok(())
}

/// Two waits, one typed and one in the user's words, get their elements from the primary's successor.
async fn outlast(lose_primary: impl AsyncFnOnce(&mut Node)) -> Result<(), Error> {
    let mut cluster = Cluster::start(3, &[]).await;
    let (cache, key) = (cluster.client().await.with_timeout(PATIENCE), cluster.key_on(&[0, 1]).await);
    let typed = start_pop(&cache, &key);
    let (other_cache, words) = (cache.clone(), ["brpop".into(), key.clone(), PATIENCE.as_secs().to_string()]);
    let worded = tokio::spawn(async move { other_cache.execute(words).await });
    await_blocked(&cluster[0], 2).await;
    lose_primary(&mut cluster[0]).await;
    await_blocked(&cluster[1], 2).await;
    cache.list(&key).push_many(Back, ["a", "b"]).await?;
    assert_eq!(typed.await.unwrap()?, Some("a".into()));
    assert_eq!(worded.await.unwrap()?, Value::Array(vec![Value::Data(key.into()), Value::Data("b".into())]));
    Ok(())
}

#[tokio::test]
async fn a_wait_outlasts_a_primary_that_hands_over_and_stops() -> Result<(), Error> {
    outlast(async |primary| primary.stop().await).await
}

#[tokio::test]
async fn a_wait_outlasts_a_primary_that_dies() -> Result<(), Error> {
    outlast(async |primary| primary.kill()).await
}

#[tokio::test]
async fn a_wait_outlasts_a_primary_that_is_paused() -> Result<(), Error> {
    outlast(async |primary| primary.signal(Signal::STOP)).await
}

#[tokio::test]
async fn a_wait_that_is_cut_off_without_a_failover_says_that_it_may_have_run() {
    let mut node = Node::alone(&[]).await;
    let pop = start_pop(&node.client().await, "jobs");
    await_blocked(&node, 1).await;
    node.kill();
    assert!(matches!(pop.await.unwrap(), Err(Error::OutcomeUnknown(_))));
}
