//! Notices that this node's data directory has been replaced by an older copy of itself, as when a volume is restored.
//!
//! Raft is safe only if a node remembers its votes and its log. So each heartbeat says how many writes the sender's
//! directory has had, and each handshake tells a node what the other has last heard of that. A node that has started with
//! fewer has been rolled back, and knows so before it takes part in Raft.

use std::io;

use ringcache_cluster::{ClusterMap, Profile};
use serde::{Deserialize, Serialize};
use tokio_util::sync::CancellationToken;

/// Says how far one process had got with its data directory. This is a peer format.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct DiskMark {
    pub(crate) nonce: u64,
    pub(crate) writes: u64,
}

pub(crate) struct RollbackCheck {
    /// This is how far the directory had got when this process opened it.
    at_start: DiskMark,
    /// This is cancelled once the directory is known to have been rolled back.
    pub(crate) found: CancellationToken,
}

impl RollbackCheck {
    pub(crate) fn new(at_start: DiskMark) -> Self {
        Self { at_start, found: CancellationToken::new() }
    }

    /// Compares the directory with what another node has heard of it. It fails for good once one has been found ahead.
    pub(crate) fn compare(&self, heard: Option<DiskMark>) -> io::Result<()> {
        if heard.is_some_and(|heard| heard.nonce != self.at_start.nonce && heard.writes > self.at_start.writes) {
            self.found.cancel();
        }
        if self.found.is_cancelled() {
            Err(io::Error::other("its data directory has been rolled back"))
        } else {
            Ok(())
        }
    }

    /// Looks in the map for a start that the directory does not remember. That shows a rollback even if the other nodes
    /// have all restarted since.
    pub(crate) fn compare_starts(&self, me: &Profile, map: &ClusterMap) {
        let mut profiles = map.members.values().map(|member| &member.profile);
        if profiles.any(|other| other.id == me.id && other.nonce != me.nonce && other.start >= me.start) {
            self.found.cancel();
        }
    }
}
