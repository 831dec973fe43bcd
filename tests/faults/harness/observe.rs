//! What a cluster says about itself.

use ringcache_proto::v1::admin_client::AdminClient;
use ringcache_proto::v1::list_events_response::Event;
use ringcache_proto::v1::{ListEventsRequest, NodeStatus, StatusResponse};
use ringcache_proto::{SLOT_COUNT, slot_of};

use crate::support::{Cluster, Node, until};

impl Node {
    pub(crate) async fn events(&self, kind: &str) -> Vec<Event> {
        let mut admin = AdminClient::new(self.dial().await.unwrap());
        let events = admin.list_events(ListEventsRequest::default()).await.unwrap().into_inner().events;
        events.into_iter().filter(|event| event.kind == kind).collect()
    }

    pub(crate) async fn await_event(&self, kind: &str) -> Event {
        until(&format!("{} lists a {kind} event", self.name), async || self.events(kind).await.pop()).await
    }

    pub(crate) async fn assert_no_events(&self, kinds: &[&str]) {
        for kind in kinds {
            assert_eq!(self.events(kind).await, []);
        }
    }

    pub(crate) async fn await_status(&self, what: &str, holds: impl Fn(&StatusResponse) -> bool) -> StatusResponse {
        until(&format!("{} says that {what}", self.name), async || self.status().await.filter(&holds)).await
    }

    pub(crate) async fn await_state_of(&self, other: &Node, state: &str) -> StatusResponse {
        let has_state = |node: &NodeStatus| node.name == other.name && node.state == state;
        self.await_status(&format!("{} is {state}", other.name), |status| status.nodes.iter().any(has_state)).await
    }
}

/// Each slot's primary and then its in-sync followers, as indexes into the cluster.
#[derive(PartialEq, Eq)]
pub(crate) struct Layout(pub(crate) Vec<Vec<usize>>);

impl Layout {
    pub(crate) fn copies_of(&self, key: &str) -> &[usize] {
        &self.0[usize::from(slot_of(key.as_bytes()))]
    }
}

impl Cluster {
    pub(crate) async fn layout_seen_by(&self, index: usize) -> Layout {
        let map = self[index].slot_map().await;
        let indexes: Vec<usize> = map.nodes().iter().map(|node| self.index_of(&node.name)).collect();
        let copies = |slot| [map.primary(slot)].into_iter().chain(map.followers(slot)).map(|node| indexes[node]);
        Layout((0..SLOT_COUNT).map(|slot| copies(slot).collect()).collect())
    }

    /// Waits until the cluster has settled.
    pub(crate) async fn layout(&self) -> Layout {
        self.layout_seen_by(self.index_of(&self.settle().await.answered_by)).await
    }

    pub(crate) async fn evicted_keys(&self) -> u64 {
        let mut evicted = 0;
        for node in self.running() {
            evicted += node.stats().await.evicted_keys;
        }
        evicted
    }

    /// The Raft leader, and then the other running nodes.
    pub(crate) async fn leader_first<const N: usize>(&self) -> [usize; N] {
        let leader = self.leader().await;
        let mut running: Vec<usize> = (0..self.len()).filter(|&index| self[index].is_running()).collect();
        running.sort_by_key(|&index| index != leader);
        running[..N].try_into().unwrap()
    }
}
