use std::collections::HashMap;

use ringcache_client::{Ack, Client, Result};
use ringcache_proto::v1::value::Kind;

use super::observe::Layout;
use super::probe::Probe;
use crate::support::{Cluster, PATIENCE, keys, until};

const BATCH_BYTES: usize = 256 << 10;

/// Keys whose values follow from the key and a generation, so that a lost, stale or misplaced value shows.
pub(crate) struct Dataset {
    pub(crate) keys: Vec<String>,
    value_bytes: usize,
    generation: u32,
}

impl Dataset {
    /// Writes nothing yet.
    pub(crate) fn new(keys: impl IntoIterator<Item = String>, value_bytes: usize) -> Self {
        Self { keys: keys.into_iter().collect(), value_bytes, generation: 0 }
    }

    /// Small keys all over the ring, which every in-sync copy has on return.
    pub(crate) async fn spread(cache: &Client) -> Self {
        Self::new(keys(2000), 40).stored(cache).await
    }

    /// Keys in the slot of `tag`.
    pub(crate) fn tagged(tag: &str, count: usize, value_bytes: usize) -> Self {
        Self::new((0..count).map(|index| format!("{{{tag}}}:{index}")), value_bytes)
    }

    pub(crate) async fn stored(mut self, cache: &Client) -> Self {
        self.rewrite(&cache.with_ack(Ack::Sync)).await.unwrap();
        self
    }

    /// Gives every key a value that it has not had before.
    pub(crate) async fn rewrite(&mut self, cache: &Client) -> Result<()> {
        self.generation += 1;
        for keys in self.batches() {
            cache.with_timeout(PATIENCE).mset(keys.iter().map(|key| (key, self.value(key)))).await?;
        }
        Ok(())
    }

    /// The keys that are gone. Any other must have its latest value.
    pub(crate) async fn missing(&self, cache: &Client) -> Vec<&String> {
        let mut missing = Vec::new();
        for keys in self.batches() {
            for (key, value) in keys.iter().zip(cache.with_timeout(PATIENCE).mget(keys).await.unwrap()) {
                match value {
                    Some(value) => assert!(value == self.value(key), "{key} has an old or a wrong value"),
                    None => missing.push(key),
                }
            }
        }
        missing
    }

    pub(crate) async fn assert_intact(&self, cache: &Client) {
        let missing = self.missing(cache).await;
        assert!(missing.is_empty(), "{} of {} keys are lost, such as {}", missing.len(), self.keys.len(), missing[0]);
    }

    /// Waits until the cluster has settled, and then compares each key on its primary and on its followers.
    pub(crate) async fn assert_copies_agree(&self, cluster: &Cluster) {
        let layout = cluster.layout().await;
        // Full nodes go on evicting for a few heartbeats after the last write, and copies are read one after another.
        let difference = until("nothing is evicted while the copies are read", async || {
            let evicted = cluster.evicted_keys().await;
            cluster.await_replication(layout.0[0].len() as u64 - 1).await;
            let difference = self.first_difference(cluster, &layout).await;
            (difference.is_none() || cluster.evicted_keys().await == evicted).then_some(difference)
        });
        assert_eq!(difference.await, None);
    }

    async fn first_difference(&self, cluster: &Cluster, layout: &Layout) -> Option<String> {
        let mut first_seen = HashMap::new();
        for (index, node) in cluster.iter().enumerate() {
            let held: Vec<&String> = self.keys.iter().filter(|key| layout.copies_of(key).contains(&index)).collect();
            for (&key, value) in held.iter().zip(Probe::new(node).read_copies(&held).await) {
                assert!(!matches!(value, Kind::Error(_)), "{} cannot read {key}: {value:?}", node.name);
                let (other, expected) = first_seen.entry(key).or_insert_with(|| (&node.name, value.clone()));
                if value != *expected {
                    return Some(format!("{key} differs between {other} and {}", node.name));
                }
            }
        }
        None
    }

    fn batches(&self) -> impl Iterator<Item = &[String]> {
        self.keys.chunks(BATCH_BYTES.div_ceil(self.value_bytes))
    }

    fn value(&self, key: &str) -> Vec<u8> {
        let pattern = format!("{}/{key} ", self.generation);
        let mut value = pattern.repeat(self.value_bytes.div_ceil(pattern.len())).into_bytes();
        value.truncate(self.value_bytes);
        value
    }
}
