//! When every copy of a slot is gone.

use std::time::Duration;

use ringcache_client::{Client, Error};

use crate::harness::Dataset;
use crate::support::Cluster;

/// A cluster without followers whose n2 has just been killed.
struct Bereaved {
    cluster: Cluster,
    cache: Client,
    data: Dataset,
    lost_keys: Vec<String>,
    lost_slots: u32,
}

impl Bereaved {
    async fn start(loss_grace: &str) -> Self {
        let mut cluster = Cluster::start(3, &["--replicas=0", "--heal-delay=0s", "--loss-grace", loss_grace]).await;
        let (cache, layout) = (cluster.client().await, cluster.layout().await);
        let data = Dataset::spread(&cache).await;
        let lost_keys = data.keys.iter().filter(|key| layout.copies_of(key) == [2]).cloned().collect();
        let lost_slots = cluster.settle().await.nodes[2].primary_slots;
        cluster[2].kill();
        Self { cluster, cache, data, lost_keys, lost_slots }
    }

    async fn assert_only_its_slots_restart_empty(self) {
        self.cluster.settle().await;
        assert!(self.data.missing(&self.cache).await.into_iter().eq(&self.lost_keys));
        let event = self.cluster[0].await_event("slots-lost").await;
        assert!(event.message.starts_with(&format!("{} slots led by n2", self.lost_slots)), "{event:?}");
        self.data.stored(&self.cache).await.assert_intact(&self.cache).await;
    }
}

#[tokio::test]
async fn slots_restart_empty_at_once_when_their_node_is_back_without_them() {
    let mut bereaved = Bereaved::start("never").await;
    bereaved.cluster.start_node(2);
    bereaved.assert_only_its_slots_restart_empty().await;
}

#[tokio::test]
async fn slots_of_a_silent_node_restart_empty_only_after_the_grace_period() {
    let bereaved = Bereaved::start("5s").await;
    let observer = &bereaved.cluster[0];
    let (down, lost) = (observer.await_event("down").await, observer.await_event("slots-lost").await);
    // Events are stamped by the wall clock, a little after the decision.
    assert!(lost.unix_ms >= down.unix_ms + 4900, "{down:?}, then {lost:?}");
    bereaved.assert_only_its_slots_restart_empty().await;
}

#[tokio::test]
async fn with_no_end_to_the_grace_period_slots_wait_until_their_node_is_removed() {
    let bereaved = Bereaved::start("never").await;
    let observer = &bereaved.cluster[0];
    observer.await_event("healing").await;
    let read = bereaved.cache.with_timeout(Duration::from_secs(1)).get(&bereaved.lost_keys[0]).await;
    assert!(matches!(read, Err(Error::Unavailable(_))), "{read:?}");
    assert_eq!(observer.status().await.unwrap().unavailable_slots, bereaved.lost_slots);

    observer.order("node remove n2").await;
    bereaved.assert_only_its_slots_restart_empty().await;
}
