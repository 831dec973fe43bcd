//! Reading and rewriting Raft's state from outside Raft, for recovery.

use std::collections::BTreeSet;
use std::io;
use std::ops::Bound;
use std::sync::Arc;

use ringcache_base::clock;
use ringcache_cluster::NodeId;

use super::Consensus;
use super::log::{COMMITTED, PURGED, VOTE, read_entries, remove_entries};
use super::machine::SNAPSHOT;
use super::records::{LogId, Members, Snapshot, Vote};
use crate::Disk;

/// The lost voters may have got further than this node knows. So terms, indexes and the map's version, and with it the
/// epochs, all jump by this much, which is well past anything that those voters can have reached.
const LEAP: u64 = 1 << 20;

/// The term and index of the last entry, and the sets of voters.
type LogSummary = (Option<(u64, u64)>, Vec<BTreeSet<NodeId>>);

impl Consensus {
    pub(crate) fn log_summary(&self, disk: &Disk) -> io::Result<LogSummary> {
        let state = replay(disk)?;
        Ok((state.applied.map(|id| (id.term, id.index)), state.members.voters))
    }

    /// Replaces the log of a Raft that is shut down with one snapshot. Returns the version of its map.
    pub(crate) async fn make_sole_voter(me: NodeId, name: &str, disk: &Disk) -> io::Result<u64> {
        let state = replay(disk)?;
        let term = disk.get::<Vote>(VOTE)?.map_or(0, |vote| vote.term) + LEAP;
        let id = LogId { term, leader: me, index: state.applied.map_or(0, |id| id.index) + LEAP };
        let map = Arc::new(state.map.recovered(name, LEAP, clock::unix_ms()));
        let version = map.version;
        let members = Members { voters: vec![[me].into()], nodes: [me].into() };
        disk.write(move |writer| {
            remove_entries(writer, 0..=u64::MAX)?;
            writer.put(VOTE, &Vote { term, leader: me, committed: true })?;
            writer.put(PURGED, &id)?;
            writer.put(COMMITTED, &id)?;
            writer.put(SNAPSHOT, &Snapshot { applied: Some(id), members_id: Some(id), members, map })
        })
        .await?;
        Ok(version)
    }
}

/// Returns the state after the whole log. Entries that this node does not know to be committed are applied too, since
/// they may well have been committed.
fn replay(disk: &Disk) -> io::Result<Snapshot> {
    let mut state: Snapshot = disk.get(SNAPSHOT)?.unwrap_or_default();
    let after = state.applied.map_or(Bound::Unbounded, |id| Bound::Excluded(id.index));
    for entry in read_entries(disk, (after, Bound::Unbounded))? {
        state.apply(entry);
    }
    Ok(state)
}
