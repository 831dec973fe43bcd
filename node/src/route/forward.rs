//! Sends commands on to the nodes that lead their slots, over the same kind of stream as the SDK's.

use std::sync::Arc;

use hashbrown::HashMap;
use parking_lot::Mutex;
use ringcache_client::internal::Link;

use crate::cluster::{ClusterMap, Incarnation};

#[derive(Default)]
pub(crate) struct Forwarder {
    links: Mutex<HashMap<Incarnation, Arc<Link>>>,
}

impl Forwarder {
    pub(super) fn link_to(&self, member: Incarnation, map: &ClusterMap) -> Arc<Link> {
        let connect = || Arc::new(Link::new(&map.member(member).profile.addresses.grpc()));
        self.links.lock().entry(member).or_insert_with(connect).clone()
    }

    /// Forgets the links to members that are not up. Each closes when its last request has finished with it.
    pub(crate) fn prune(&self, map: &ClusterMap) {
        self.links.lock().retain(|&member, _| map.is_up(member));
    }
}
