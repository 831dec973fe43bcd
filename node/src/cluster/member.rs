use serde::{Deserialize, Serialize};

use crate::clock::Millis;

/// A node's Raft id, made at random with its data directory.
pub(crate) type NodeId = u64;

/// One run of a node's process, named by the version of the map in which it joined.
///
/// Slots belong to incarnations rather than to nodes, so a node that restarts is in sync for nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct Incarnation(pub(crate) u64);

/// What a process says about itself when it joins.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Profile {
    pub(crate) id: NodeId,
    /// Counts the starts from this data directory, so that a late request of an earlier one can be told apart.
    pub(crate) start: u64,
    /// Random. A process knows itself in the map by this.
    pub(crate) nonce: u64,
    pub(crate) name: String,
    pub(crate) zone: String,
    pub(crate) weight: f64,
    pub(crate) addresses: Addresses,
    /// It keeps its keys in its data directory.
    #[serde(default)]
    pub(crate) persists: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Addresses {
    pub(crate) host: String,
    pub(crate) grpc_port: u16,
    pub(crate) peer_port: u16,
    pub(crate) http_port: u16,
    pub(crate) redis_port: u16,
    pub(crate) redis_cluster_port: u16,
}

impl Addresses {
    pub(crate) fn with_port(&self, port: u16) -> String {
        join_host_port(&self.host, port)
    }

    pub(crate) fn grpc(&self) -> String {
        self.with_port(self.grpc_port)
    }

    pub(crate) fn peer(&self) -> String {
        self.with_port(self.peer_port)
    }
}

pub(crate) fn join_host_port(host: &str, port: u16) -> String {
    if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") }
}

pub(crate) fn checked_weight(weight: f64) -> Result<f64, String> {
    Some(weight).filter(|weight| (0.01..=100.0).contains(weight)).ok_or("expected a weight from 0.01 to 100".into())
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Health {
    Up,
    /// Silent for the failure timeout. It may come back with its data.
    Down,
    /// Never coming back, but perhaps still running somewhere, so its leases must be waited out.
    Abandoned,
    /// Certainly not serving: it said goodbye, or another process has its data directory or address.
    Ended,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Member {
    pub(crate) profile: Profile,
    pub(crate) health: Health,
    /// The weight in force: the profile's, unless an operator has set another.
    pub(crate) weight: f64,
    /// Has a place on the ring. A node keeps it for a short while after going down, in case it is only restarting.
    pub(crate) placed: bool,
    /// Shutting down: its slots need copies elsewhere, though it keeps its place.
    pub(crate) stopping: bool,
    /// An operator wants it to hold nothing.
    pub(crate) draining: bool,
    /// And then to stop, and be taken off the list.
    pub(crate) removing: bool,
    /// An operator wants it to follow its slots rather than lead them.
    pub(crate) demoted: bool,
    /// No longer a node of the cluster. It stays listed only while slots refer to it.
    pub(crate) retired: bool,
    /// The longest `loss-grace` that it may be going by. `None` is for ever.
    pub(crate) loss_grace_ms: Option<Millis>,
    /// If it persists and is not up, the version of the map that first said so.
    #[serde(default)]
    pub(crate) gone_in: Option<u64>,
}

impl Member {
    pub(crate) fn is_up(&self) -> bool {
        self.health == Health::Up
    }

    /// Whether this process can ever serve again.
    pub(crate) fn may_return(&self) -> bool {
        matches!(self.health, Health::Up | Health::Down)
    }

    /// Whether it can be given slots or a vote.
    pub(crate) fn is_staying(&self) -> bool {
        self.is_up() && !self.stopping
    }

    /// In a word, for people.
    pub(crate) fn state(&self) -> &'static str {
        match self {
            _ if !self.is_up() => "down",
            Self { stopping: true, .. } => "stopping",
            Self { draining: true, .. } => "draining",
            Self { demoted: true, .. } => "demoted",
            _ => "up",
        }
    }

    pub(super) fn retire(&mut self) {
        (self.retired, self.placed) = (true, false);
        if self.health != Health::Ended {
            self.health = Health::Abandoned;
        }
    }
}
