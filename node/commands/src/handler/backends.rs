//! What handlers ask of the layers that do I/O. Those layers implement these traits.

use bytes::Bytes;
use futures_util::future::BoxFuture;
use ringcache_base::Result;
use ringcache_cluster::Slots;
use ringcache_proto::v1::{Command, Value};
use ringcache_telemetry::{DiskStatus, Stats};

use super::{Session, Spec};

/// Runs commands wherever in the cluster they belong.
pub trait Route: Send + Sync {
    /// Runs the commands, and returns their results in order.
    fn run_each(&self, commands: Vec<Command>) -> BoxFuture<'_, Vec<Value>>;

    /// Runs a command that has no keys, for this session.
    fn run_keyless<'a>(
        &'a self,
        session: &'a mut Session,
        spec: &'static Spec,
        command: Command,
    ) -> BoxFuture<'a, Value>;

    /// Runs a sweeping command over these slots. If the command's routing allows forwarding, all the slots are covered.
    /// Otherwise only those that this node leads are.
    fn sweep(&self, command: Command, slots: Vec<Slots>) -> BoxFuture<'_, Value>;

    /// Runs a command without keys on every other node that is up. A failure to reach one is an error among the results.
    fn broadcast(&self, args: Vec<Bytes>) -> BoxFuture<'_, Vec<Value>>;
}

/// Keeps this node's keys on its disk.
pub trait Storage: Send + Sync {
    fn status(&self) -> DiskStatus;

    /// Asks for a snapshot to be taken in the background.
    fn request_snapshot(&self);

    /// Returns once the disk has a snapshot that began after this call. The error is one line for a person.
    fn save(&self) -> BoxFuture<'_, Result<(), String>>;
}

/// Changes the cluster's settings.
pub trait Configure: Send + Sync {
    fn set(&self, name: &'static str, value: String) -> BoxFuture<'_, Result>;
}

/// Gathers the figures that `INFO` shows.
pub trait StatsSource: Send + Sync {
    fn own(&self) -> Stats;

    /// Returns the figures of the other nodes that are up and answer in time.
    fn of_peers(&self) -> BoxFuture<'_, Vec<Stats>>;
}
