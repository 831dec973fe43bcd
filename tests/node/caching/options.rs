//! A value's age is read from its TTL, so these tests age a value by shortening that.

use std::sync::atomic::{AtomicU32, Ordering};

use ringcache_client::{CacheOptions, Client, Ttl};

use super::{Loading, load, patient, stored};
use crate::support::{HOUR, Node};

async fn store_aged(cache: &Client, options: &CacheOptions, hours: f64) {
    cache.set_value("key", "old", options).await.unwrap();
    let Ok(Some(Ttl::Expires(left))) = cache.ttl("key").await else { panic!("it has no TTL") };
    cache.expire("key", left - HOUR.mul_f64(hours)).await.unwrap();
}

#[tokio::test]
async fn one_caller_refreshes_a_value_that_is_due_and_the_rest_get_the_old_one() {
    let node = Node::alone(&[]).await;
    let (one, other) = (node.client().await, node.client().await);
    for (options, fresh_hours, due_hours) in
        [(patient().stale_while_revalidate(HOUR), 0.9, 1.1), (patient().refresh_ahead(0.8), 0.7, 0.9)]
    {
        store_aged(&one, &options, fresh_hours).await;
        assert_eq!(load(&one, "key", &options, "new").await.unwrap(), "old");

        store_aged(&one, &options, due_hours).await;
        let refresh = Loading::begin(&one, "key", &options).await;
        for cache in [&one, &other] {
            assert_eq!(load(cache, "key", &options, "not loaded").await.unwrap(), "old");
        }
        assert_eq!(refresh.end(Ok("new")).await.unwrap(), "new");
        assert_eq!(stored(&other, "key").await.unwrap(), "new");
    }
}

#[tokio::test]
async fn a_stale_value_hides_an_error_but_a_deleted_one_does_not() {
    let (node, options) = (Node::alone(&[]).await, patient().stale_if_error(HOUR));
    let cache = node.client().await;
    store_aged(&cache, &options, 1.5).await;
    assert_eq!(Loading::begin(&cache, "key", &options).await.end(Err("down")).await.unwrap(), "old");
    assert_eq!(cache.stats().errors_hidden, 1);
    assert_eq!(load(&cache, "key", &options, "new").await.unwrap(), "new");
    cache.del("key").await.unwrap();
    assert_eq!(Loading::begin(&cache, "key", &options).await.end(Err("down")).await, Err("down"));
}

#[tokio::test]
async fn the_source_is_spared_a_key_that_was_not_found_or_that_the_guard_lacks() {
    let node = Node::alone(&[]).await;
    let (cache, loads) = (node.client().await, AtomicU32::new(0));
    let loads_in_three_reads = async |key: &str, options: CacheOptions| {
        for _ in 0..3 {
            let absent = async || Ok::<Option<u8>, ()>(None).inspect(|_| _ = loads.fetch_add(1, Ordering::Relaxed));
            assert_eq!(cache.get_or_load(key, &options, absent).await, Ok(None));
        }
        loads.swap(0, Ordering::Relaxed)
    };
    assert_eq!(loads_in_three_reads("a", patient().cache_not_found(HOUR)).await, 1);

    let filter = cache.bloom_filter("filter");
    let guarded = patient().cache_not_found(HOUR).guard(filter.clone());
    assert_eq!(loads_in_three_reads("before it exists", guarded.clone()).await, 1);
    filter.insert("known").await.unwrap();
    assert_eq!(loads_in_three_reads("known", guarded.clone()).await, 1);
    assert_eq!(loads_in_three_reads("unknown", guarded).await, 0);
}

#[tokio::test]
async fn by_default_a_key_that_was_not_found_is_loaded_again_at_once() {
    let node = Node::alone(&[]).await;
    let cache = node.client().await;
    for key in crate::support::keys(50) {
        assert_eq!(cache.get_or_load(&key, HOUR, async || Ok::<Option<u8>, ()>(None)).await, Ok(None));
        assert_eq!(cache.get_or_load(&key, HOUR, async || Ok::<Option<u8>, ()>(Some(1))).await, Ok(Some(1)));
    }
}

#[tokio::test]
async fn a_value_that_is_not_of_the_callers_type_is_loaded_again() {
    let node = Node::alone(&[]).await;
    let cache = node.client().await;
    cache.set("key", "[1,2]").await.unwrap();
    assert_eq!(cache.get_or_load("key", HOUR, async || Ok::<u8, ()>(7)).await, Ok(7));
    assert_eq!(cache.get("key").await.unwrap().unwrap(), "7");
}
