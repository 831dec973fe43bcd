use ringcache_base::clock::Millis;
use serde::{Deserialize, Serialize};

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
    /// Counts the starts from this data directory, so that a late request of an earlier one can be told apart.
    pub start: u64,
    /// Random. A process knows itself in the map by this.
    pub nonce: u64,
    pub name: String,
    pub zone: String,
    pub weight: f64,
    pub addresses: Addresses,
    /// It keeps its keys in its data directory.
    #[serde(default)]
    pub persists: bool,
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
    Some(weight).filter(|weight| (0.01..=100.0).contains(weight)).ok_or("expected a weight from 0.01 to 100".into())
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Health {
    Up,
    /// Silent for the failure timeout. It may come back with its data.
    Down,
    /// Never coming back, but perhaps still running somewhere, so its leases must be waited out.
    Abandoned,
    /// Certainly not serving: it said goodbye, or another process has its data directory or address.
    Ended,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Member {
    pub profile: Profile,
    pub health: Health,
    /// The weight in force: the profile's, unless an operator has set another.
    pub weight: f64,
    /// Has a place on the ring. A node keeps it for a short while after going down, in case it is only restarting.
    pub placed: bool,
    /// Shutting down: its slots need copies elsewhere, though it keeps its place.
    pub stopping: bool,
    /// An operator wants it to hold nothing.
    pub(crate) draining: bool,
    /// And then to stop, and be taken off the list.
    pub removing: bool,
    /// An operator wants it to follow its slots rather than lead them.
    pub(crate) demoted: bool,
    /// No longer a node of the cluster. It stays listed only while slots refer to it.
    pub(crate) retired: bool,
    /// The longest `loss-grace` that it may be going by. `None` is for ever.
    pub loss_grace_ms: Option<Millis>,
    /// If it persists and is not up, the version of the map that first said so.
    #[serde(default)]
    pub(crate) gone_in: Option<u64>,
}

impl Member {
    pub fn is_up(&self) -> bool {
        self.health == Health::Up
    }

    /// Whether this process can ever serve again.
    pub fn may_return(&self) -> bool {
        matches!(self.health, Health::Up | Health::Down)
    }

    /// Whether it can be given slots or a vote.
    pub fn is_staying(&self) -> bool {
        self.is_up() && !self.stopping
    }

    /// In a word, for people.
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
        (self.retired, self.placed) = (true, false);
        if self.health != Health::Ended {
            self.health = Health::Abandoned;
        }
    }
}
