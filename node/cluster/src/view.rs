//! The map as one node sees it, with the facts that requests need worked out once.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

use futures_util::future::join_all;
use ringcache_base::{Error, Result};
use ringcache_proto::v1::{self, ErrorCode};
use ringcache_store::{Key, KeyHasher};
use xxhash_rust::xxh3::{xxh3_64, xxh3_128};

use crate::{Ack, Addresses, ClusterMap, Incarnation, Layout, Member, Placement, Slots};

pub struct View {
    pub map: Arc<ClusterMap>,
    pub me: Incarnation,
    pub hasher: KeyHasher,
    pub layout: Layout,
    /// The cluster is this one node, so keys of any slots can be used together.
    pub is_alone: bool,
    primaries: OnceLock<Vec<Primary>>,
    placement: OnceLock<Placement>,
}

/// A node as Redis Cluster clients see it.
pub struct Primary {
    pub incarnation: Incarnation,
    pub id: String,
    pub addresses: Addresses,
    pub slots: Vec<Slots>,
}

impl View {
    pub fn new(map: Arc<ClusterMap>, me: Incarnation) -> Self {
        let is_alone = map.nodes().all(|(node, _)| node == me) && map.slots.iter().all(|(_, slot)| slot.primary == me);
        let hasher = KeyHasher { seed: map.hash_seed };
        Self { layout: map.layout(), map, me, hasher, is_alone, primaries: OnceLock::new(), placement: OnceLock::new() }
    }

    /// Returns the address of a database's key.
    #[inline]
    pub fn key<'k>(&self, db: u8, bytes: &'k [u8]) -> Key<'k> {
        self.hasher.key(self.layout.slot_of(db, bytes), db, bytes)
    }

    /// Returns the `ack` of the requests to a database that ask for none.
    #[inline]
    pub fn ack_of(&self, db: u8) -> Ack {
        self.layout.ack_of(db).unwrap_or(self.map.settings.ack)
    }

    pub fn placement(&self) -> &Placement {
        self.placement.get_or_init(|| Placement::of(&self.map))
    }

    /// Returns the members that lead slots, and this node even if it leads none.
    pub fn primaries(&self) -> &[Primary] {
        self.primaries.get_or_init(|| {
            let mut led: BTreeMap<Incarnation, Vec<Slots>> = BTreeMap::from([(self.me, Vec::new())]);
            for (slots, assignment) in self.map.slots.iter() {
                let ranges = led.entry(assignment.primary).or_default();
                match ranges.last_mut() {
                    Some(last) if last.end == slots.start => last.end = slots.end,
                    _ => ranges.push(slots),
                }
            }
            let primary = |(incarnation, slots): (Incarnation, Vec<Slots>)| {
                let member = self.map.member(incarnation);
                // A retired member may share its name with its successor, and ids must differ.
                let id = Primary::id_of(&format!(
                    "{}{}",
                    member.profile.name,
                    if member.retired { " (retired)" } else { "" }
                ));
                Primary { incarnation, id, addresses: member.profile.addresses.clone(), slots }
            };
            led.into_iter().map(primary).collect()
        })
    }

    /// Counts the slots whose primary is not up.
    pub fn unavailable_slots(&self) -> usize {
        self.map.slots.iter().filter(|(_, slot)| !self.map.is_up(slot.primary)).map(|(slots, _)| slots.len()).sum()
    }

    /// Counts the slots that have fewer copies up and in sync than `replicas` asks for. No slot is expected to have
    /// more copies than there are nodes to hold them.
    pub fn underreplicated_slots(&self) -> usize {
        let map = &self.map;
        let nodes = map.nodes().filter(|(_, member)| !member.draining).count();
        let wanted = nodes.min(usize::from(map.settings.replicas) + 1).max(1);
        let short =
            map.slots.iter().filter(|(_, slot)| slot.in_sync().filter(|&copy| map.is_up(copy)).count() < wanted);
        short.map(|(slots, _)| slots.len()).sum()
    }

    /// Returns the other nodes that are up.
    pub fn peers(&self) -> impl Iterator<Item = (Incarnation, &Member)> {
        self.map.nodes().filter(|&(incarnation, member)| incarnation != self.me && member.is_up())
    }

    /// Asks all the other nodes that are up at once, and returns the answers of those that gave one.
    pub async fn ask_peers<T, F: Future<Output = Option<T>>>(
        &self,
        ask: impl Fn(Incarnation) -> F,
    ) -> Vec<(Incarnation, T)> {
        let peers: Vec<Incarnation> = self.peers().map(|(peer, _)| peer).collect();
        let answers: Vec<Option<T>> = join_all(peers.iter().copied().map(ask)).await;
        peers.into_iter().zip(answers).filter_map(|(peer, answer)| Some((peer, answer?))).collect()
    }

    /// Returns the slot's primary, if that is another node and is up. While the primary is down, there is no better
    /// node to send a request to.
    pub fn other_primary(&self, slot: u16) -> Option<Incarnation> {
        Some(self.map.slots.get(slot).primary).filter(|&primary| primary != self.me && self.map.is_up(primary))
    }

    /// Returns the `CROSSSLOT` or `MOVED` error, if any, that a cluster client gets for these slots. It consults only
    /// the map, so it suits only commands that touch no data.
    pub fn check_redirect(&self, mut slots: impl Iterator<Item = u16>) -> Result {
        let Some(slot) = slots.next() else { return Ok(()) };
        match self.other_primary(slot) {
            _ if slots.any(|other| other != slot) => Err(Error::CROSS_SLOT),
            Some(primary) => Err(Error::new(ErrorCode::Moved, self.moved(slot, primary).message)),
            None => Ok(()),
        }
    }

    /// Makes the redirect to a slot's primary. The message has the primary's cluster port, and `moved_to` has its gRPC
    /// address.
    pub fn moved(&self, slot: u16, primary: Incarnation) -> v1::Error {
        let addresses = &self.map.member(primary).profile.addresses;
        let message = format!("MOVED {slot} {}:{}", addresses.host, addresses.redis_cluster_port);
        v1::Error { code: ErrorCode::Moved.into(), message, moved_to: addresses.grpc() }
    }
}

impl Primary {
    /// Derives a Redis Cluster id of forty hex digits from a node's name, so the id stays the same when the node
    /// restarts.
    pub fn id_of(name: &str) -> String {
        format!("{:032x}{:08x}", xxh3_128(name.as_bytes()), xxh3_64(name.as_bytes()) as u32)
    }
}
