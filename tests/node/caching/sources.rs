//! Read-through, write-through, write-behind and prefetch, over a table that the test can stall or break.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::time::Duration;

use ringcache_client::{CacheOptions, Cached, Client, Source, WritableSource, WriteBehind, WriteError};
use tokio::sync::RwLock;

use super::{patient, stored};
use crate::support::{HOUR, Node, eventually};

#[derive(Default)]
struct Table {
    rows: Mutex<BTreeMap<u32, String>>,
    loads: Mutex<Vec<u32>>,
    /// The size of each, as it begins.
    stores: Mutex<Vec<usize>>,
    /// While the test holds this, a call does its work but does not return.
    gate: RwLock<()>,
    /// A batch that has this key fails.
    bad_key: Mutex<Option<u32>>,
}

struct Rows(&'static Table);

impl Source for Rows {
    type Key = u32;
    type Value = String;
    type Error = &'static str;

    async fn load(&self, key: &u32) -> Result<Option<String>, &'static str> {
        let row = self.0.row(*key);
        self.0.loads.lock().unwrap().push(*key);
        drop(self.0.gate.read().await);
        Ok(row)
    }
}

impl WritableSource for Rows {
    async fn store(&self, changes: &[(u32, Option<String>)]) -> Result<(), &'static str> {
        self.0.stores.lock().unwrap().push(changes.len());
        if changes.iter().any(|(key, _)| Some(*key) == *self.0.bad_key.lock().unwrap()) {
            return Err("refused");
        }
        for (key, value) in changes {
            let mut rows = self.0.rows.lock().unwrap();
            rows.remove(key);
            rows.extend(value.clone().map(|value| (*key, value)));
        }
        if changes[0].1.as_deref() == Some("slow") {
            drop(self.0.gate.read().await);
        }
        Ok(())
    }
}

impl Table {
    fn with(keys: std::ops::Range<u32>) -> &'static Self {
        let rows = Mutex::new(keys.map(|key| (key, "old".into())).collect());
        Box::leak(Box::new(Self { rows, ..Self::default() }))
    }

    fn cached(&'static self, cache: &Client) -> Cached<Rows> {
        cache.over("row:", Rows(self), patient())
    }

    fn row(&self, key: u32) -> Option<String> {
        self.rows.lock().unwrap().get(&key).cloned()
    }

    fn loads(&self) -> usize {
        self.loads.lock().unwrap().len()
    }

    fn stores(&self) -> Vec<usize> {
        self.stores.lock().unwrap().clone()
    }
}

#[tokio::test]
async fn warming_loads_each_key_once_and_each_level_counts_its_reads() {
    let (node, table) = (Node::alone(&[]).await, Table::with(0..600));
    let cache = node.client().await;
    let rows = table.cached(&cache);
    assert_eq!(rows.warm(0..601).await, Ok(600));
    assert!(rows.get_many(0..600).await.unwrap().iter().all(Option::is_some));
    let stats = cache.stats();
    assert_eq!((stats.source.hits, stats.source.misses, table.loads()), (600, 1, 601));
    assert_eq!((stats.cluster.hits, stats.cluster.misses, stats.local.misses), (600, 601, 1201));
}

#[tokio::test]
async fn two_writers_that_finish_in_the_other_order_leave_no_old_value() {
    let (node, table) = (Node::alone(&[]).await, Table::with(0..1));
    let (one, other) = (table.cached(&node.client().await), table.cached(&node.client().await));
    let gate = table.gate.write().await;
    let (first, ()) = tokio::join!(one.put(0, "slow".into()), async {
        eventually("the source has the first", async || table.stores().len() == 1).await;
        other.put(0, "last".into()).await.unwrap();
        drop(gate);
    });
    first.unwrap();
    assert_eq!(one.get(&0).await.unwrap().unwrap(), "last");
}

#[tokio::test]
async fn a_load_from_before_a_write_through_does_not_undo_it() {
    let (node, table) = (Node::alone(&[]).await, Table::with(0..1));
    let cache = node.client().await;
    let (rows, gate) = (table.cached(&cache), table.gate.write().await);
    let (early, ()) = tokio::join!(rows.get(&0), async {
        eventually("the source has been read", async || table.loads() == 1).await;
        rows.put(0, "new".into()).await.unwrap();
        drop(gate);
    });
    assert_eq!((early.unwrap().unwrap(), stored(&cache, "row:0").await.unwrap()), ("old".into(), "new".into()));
    rows.remove(0).await.unwrap();
    assert_eq!((rows.get(&0).await, table.row(0)), (Ok(None), None));
}

#[tokio::test]
async fn a_write_that_the_source_refuses_is_not_cached_and_one_that_it_takes_passes_the_guard() {
    let (node, table) = (Node::alone(&[]).await, Table::with(0..1));
    let cache = node.client().await;
    let rows = cache.over("row:", Rows(table), patient().guard(cache.bloom_filter("filter")));
    *table.bad_key.lock().unwrap() = Some(0);
    assert!(matches!(rows.put(0, "new".into()).await, Err(WriteError::Source("refused"))));
    assert_eq!(rows.get(&0).await.unwrap().unwrap(), "old");
    rows.put(1, "without a filter".into()).await.unwrap();

    cache.bloom_filter("filter").insert("row:0").await.unwrap();
    rows.put(2, "new".into()).await.unwrap();
    cache.del("row:2").await.unwrap();
    assert_eq!(rows.get(&2).await.unwrap().unwrap(), "new");
}

#[tokio::test]
async fn writes_behind_are_seen_at_once_and_reach_the_source_coalesced() {
    let (node, table) = (Node::alone(&[]).await, Table::with(0..11));
    let cache = node.client().await;
    let rows = table.cached(&cache).with_write_behind(WriteBehind::new().delay(HOUR));
    for number in 0..100 {
        rows.put(number % 10, number.to_string()).await.unwrap();
    }
    rows.remove(10).await.unwrap();
    let elsewhere = table.cached(&node.client().await);
    assert_eq!(elsewhere.get_many([9, 10]).await.unwrap(), [Some("99".into()), None]);

    // An eviction lets another process load the old value, which must not outlast the write.
    cache.del("row:9").await.unwrap();
    assert_eq!(elsewhere.get(&9).await.unwrap().unwrap(), "old");
    assert_eq!(rows.get(&9).await.unwrap().unwrap(), "99");
    rows.flush().await.unwrap();
    assert_eq!((table.stores(), table.row(9), table.row(10)), (vec![11], Some("99".into()), None));
    assert_eq!(elsewhere.get(&9).await.unwrap().unwrap(), "99");

    rows.put(0, "at the end".into()).await.unwrap();
    drop(rows);
    eventually("dropping it flushes", async || table.row(0).unwrap() == "at the end").await;
}

#[tokio::test]
async fn a_full_backlog_holds_writers_until_a_retry_succeeds() {
    let (node, table) = (Node::alone(&[]).await, Table::with(0..0));
    let rows = table.cached(&node.client().await).with_write_behind(WriteBehind::new().delay(HOUR).capacity(2));
    *table.bad_key.lock().unwrap() = Some(0);
    let writer = rows.clone();
    let writes = tokio::spawn(async move {
        for key in 0..5 {
            writer.put(key, "new".into()).await.unwrap();
        }
    });
    eventually("it has been retried", async || table.stores().len() > 3).await;
    assert!(!writes.is_finished());
    *table.bad_key.lock().unwrap() = None;
    writes.await.unwrap();
    rows.flush().await.unwrap();
    assert_eq!(table.rows.lock().unwrap().len(), 5);
}

#[tokio::test]
async fn a_change_that_is_given_up_is_reported_and_takes_no_other_with_it() {
    let (node, table) = (Node::alone(&[]).await, Table::with(0..3));
    let options = WriteBehind::new().delay(HOUR).retry_for(Duration::ZERO);
    let rows = table.cached(&node.client().await).with_write_behind(options);
    *table.bad_key.lock().unwrap() = Some(1);
    for key in 0..3 {
        rows.put(key, "new".into()).await.unwrap();
    }
    assert!(matches!(rows.flush().await, Err(WriteError::Lost(1))));
    assert_eq!(rows.get_many(0..3).await.unwrap(), ["new", "old", "new"].map(|value| Some(value.into())));
}

#[tokio::test]
async fn a_value_that_is_due_is_refreshed_in_the_background() {
    let (node, table) = (Node::alone(&[]).await, Table::with(0..1));
    let cache = node.client().await;
    cache.set_ex("row:0", "stale", HOUR / 2).await.unwrap();
    let (rows, gate) =
        (cache.over("row:", Rows(table), patient().stale_while_revalidate(HOUR)), table.gate.write().await);
    assert_eq!(rows.get(&0).await.unwrap().unwrap(), "stale");
    drop(gate);
    eventually("it is refreshed", async || stored(&cache, "row:0").await.unwrap() == "old").await;
}

#[tokio::test]
async fn a_key_that_is_read_at_regular_intervals_is_loaded_without_a_read() {
    let (node, table) = (Node::alone(&[]).await, Table::with(0..1));
    let cache = node.client().await;
    let rows = cache.over("row:", Rows(table), CacheOptions::new(Duration::from_millis(200))).with_prefetch();
    let mut ticks = tokio::time::interval(Duration::from_millis(500));
    eventually("a load comes between two reads", async || {
        let loads = table.loads();
        ticks.tick().await;
        let is_prefetched = table.loads() > loads;
        rows.get(&0).await.unwrap();
        is_prefetched
    })
    .await;
}
