//! The messages of the handshake.

use std::io;

use ringcache_cluster::{Incarnation, Level, NodeId, Position};
use serde::{Deserialize, Serialize};

use crate::rollback::DiskMark;

/// A range of versions of the peer protocol. Each version is a feature level.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Versions {
    oldest: Level,
    newest: Level,
}

impl Versions {
    /// Returns the versions that this release speaks while its cluster is at this level.
    pub(super) fn at(level: Level) -> Self {
        Self { oldest: level, newest: Level::CURRENT }
    }

    /// Returns the newest version that both this callee and its caller speak. The error is for the caller's log.
    pub(super) fn agree(self, caller: Self) -> Result<Level, String> {
        let version = self.newest.min(caller.newest);
        if version < self.oldest {
            let needed = self.oldest;
            Err(format!(
                "its cluster is at feature level {needed}, and this node speaks only peer protocol {version}: upgrade this node"
            ))
        } else if version < caller.oldest {
            let needed = caller.oldest;
            Err(format!(
                "this node's cluster is at feature level {needed}, and it speaks only peer protocol {version}: upgrade it"
            ))
        } else {
            Ok(version)
        }
    }

    /// Refuses a connection whose version is not among these.
    pub(super) fn check(self, version: Level) -> io::Result<()> {
        let Self { oldest, newest } = self;
        let refusal =
            || format!("the connection has peer protocol {version}, and this node speaks {oldest} to {newest}");
        if (oldest..=newest).contains(&version) { Ok(()) } else { Err(io::Error::other(refusal())) }
    }
}

/// The first message, which is JSON in every release. Addresses get swapped and reused, so the message names the node
/// that it is meant for.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Hello {
    pub(super) protocols: Versions,
    pub(super) cluster_id: u64,
    pub(super) to: NodeId,
    pub(super) from: NodeId,
    pub(super) from_start: u64,
    pub(super) from_address: String,
    /// The sending and the receiving incarnation of a replication stream. `None` for control calls.
    pub(super) stream: Option<(Incarnation, Incarnation)>,
    /// Random bytes that the callee's proof of the secret must cover.
    #[serde(default)]
    pub(super) challenge: [u8; 16],
    /// The caller has last heard this of the callee's data directory.
    #[serde(default)]
    pub(super) heard: Option<DiskMark>,
}

/// The answer to a [`Hello`], inside a `Result` whose error is a sentence.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Welcome {
    /// The callee has chosen this version.
    pub(super) protocol: u32,
    /// If there is a challenge, the caller must first prove that it knows the secret, and then gets another welcome.
    pub(super) challenge: Option<[u8; 16]>,
    pub(super) proof: String,
    /// For a replication stream, the copies that the callee has from its disk.
    pub(super) kept: Vec<(u16, Position)>,
    /// The callee has last heard this of the caller's data directory.
    pub(super) heard: Option<DiskMark>,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_nodes_use_the_newest_version_that_both_speak_or_say_which_to_upgrade() {
        let node = |oldest, newest| Versions { oldest: Level(oldest), newest: Level(newest) };
        assert_eq!(node(1, 2).agree(node(1, 1)), Ok(Level(1)));
        assert_eq!(node(1, 2).agree(node(2, 3)), Ok(Level(2)));
        assert!(node(2, 2).agree(node(1, 1)).unwrap_err().ends_with("upgrade this node"));
        assert!(node(1, 2).agree(node(3, 3)).unwrap_err().ends_with("upgrade it"));
    }

    #[test]
    fn a_version_that_was_not_offered_or_has_been_left_behind_is_refused() {
        assert_eq!(
            [0, 1, 2, 3].map(|version| Versions::at(Level(2)).check(Level(version)).is_ok()),
            [false, false, true, false]
        );
    }
}
