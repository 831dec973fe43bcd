//! The members of a cluster: how they are identified, where they listen, and what state they are in.

use ringcache_base::clock::Millis;
use serde::{Deserialize, Serialize};

const MIN_WEIGHT: f64 = 0.01;
const MAX_WEIGHT: f64 = 100.0;

/// A node's Raft id, made at random with its data directory.
pub type NodeId = u64;

/// One run of a node's process, named by the version of the map in which it joined.
///
/// Slots belong to incarnations rather than to nodes, so a node that restarts is in sync for nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Incarnation(pub u64);

/// What a process says about itself when it joins.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Profile {
    pub id: NodeId,
    /// The number of starts from this data directory, by which a late request from an earlier start is recognised.
    pub start: u64,
    /// A random number by which a process finds itself in the map.
    pub nonce: u64,
    pub name: String,
    pub zone: String,
    pub weight: f64,
    pub addresses: Addresses,
    /// The node keeps its keys in its data directory.
    #[serde(default)]
    pub persists: bool,
    /// The node was given no weight, and has this much memory.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub unweighted_memory_bytes: Option<u64>,
}

impl Profile {
    /// Returns the node's weight in a cluster in which a weight of 1 stands for `unit_bytes` of memory, if for any.
    pub(crate) fn weight_in(&self, unit_bytes: Option<u64>) -> f64 {
        self.unweighted_memory_bytes.zip(unit_bytes).map_or(self.weight, |(bytes, unit_bytes)| {
            ((1000.0 * bytes as f64 / unit_bytes.max(1) as f64).round() / 1000.0).clamp(MIN_WEIGHT, MAX_WEIGHT)
        })
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Addresses {
    pub host: String,
    pub grpc_port: u16,
    pub peer_port: u16,
    pub http_port: u16,
    pub redis_port: u16,
    pub redis_cluster_port: u16,
}

impl Addresses {
    pub fn with_port(&self, port: u16) -> String {
        join_host_port(&self.host, port)
    }

    pub fn grpc(&self) -> String {
        self.with_port(self.grpc_port)
    }

    pub fn peer(&self) -> String {
        self.with_port(self.peer_port)
    }
}

pub fn join_host_port(host: &str, port: u16) -> String {
    if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") }
}

pub fn checked_weight(weight: f64) -> Result<f64, String> {
    let is_allowed = (MIN_WEIGHT..=MAX_WEIGHT).contains(&weight);
    is_allowed.then_some(weight).ok_or(format!("expected a weight from {MIN_WEIGHT} to {MAX_WEIGHT}"))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Health {
    Up,
    /// The member has been silent for the failure timeout. It may come back with its data.
    Down,
    /// The member will never come back, but may still be running somewhere, so its leases must be waited out.
    Abandoned,
    /// The member is certainly not serving: it said goodbye, or another process has its data directory or address.
    Ended,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Member {
    pub profile: Profile,
    pub health: Health,
    /// The weight in force: the profile's, unless an operator has set another.
    pub weight: f64,
    /// The member has a place on the ring. It keeps the place for a short while after going down, in case it is only
    /// restarting.
    pub placed: bool,
    /// The member is shutting down. Its slots need copies elsewhere, though it keeps its place on the ring.
    pub stopping: bool,
    /// An operator wants the member to hold no slots.
    pub(crate) draining: bool,
    /// An operator wants the member to stop once it is drained, and to be taken off the list.
    pub removing: bool,
    /// An operator wants the member to follow its slots rather than lead them.
    pub(crate) demoted: bool,
    /// The member is no longer a node of the cluster. It stays listed only while slots refer to it.
    pub(crate) retired: bool,
    /// The longest `loss-grace` that the member may be using, since it may not have seen the latest setting. `None`
    /// means for ever.
    pub loss_grace_ms: Option<Millis>,
    /// The version of the map that first showed the member as not up. It is set only for members that persist their
    /// keys.
    #[serde(default)]
    pub(crate) gone_in: Option<u64>,
    /// The member's disk keeps it from taking writes, so its slots move to other nodes.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) has_failed_disk: bool,
}

impl Member {
    pub fn is_up(&self) -> bool {
        self.health == Health::Up
    }

    /// Returns whether this process can ever serve again.
    pub fn may_return(&self) -> bool {
        matches!(self.health, Health::Up | Health::Down)
    }

    /// Returns whether the member can be given slots or a vote.
    pub fn is_staying(&self) -> bool {
        self.is_up() && !self.stopping
    }

    /// Returns the member's state as one word, for people to read.
    pub fn state(&self) -> &'static str {
        match self {
            _ if !self.is_up() => "down",
            Self { stopping: true, .. } => "stopping",
            Self { draining: true, .. } => "draining",
            Self { demoted: true, .. } => "demoted",
            _ => "up",
        }
    }

    pub(crate) fn retire(&mut self) {
        self.retired = true;
        self.placed = false;
        if self.health != Health::Ended {
            self.health = Health::Abandoned;
        }
    }
}
