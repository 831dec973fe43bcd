//! Holds a follower's acknowledgements back until its disk has the changes, as `--fsync always` needs.
//!
//! Every in-sync copy then has every acknowledged write on its own disk. So whichever is promoted, and whichever disk a slot
//! comes back from, none is lost. A follower whose disk is slow or has failed lags, and is expelled like any other.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::Acquire;

use ringcache_base::sabotage::Sabotage;

use crate::journal::Durability;
use crate::keyspace::Keyspace;

/// Says how much of one link's stream is on the disk.
#[derive(Default)]
pub(super) struct Unsynced {
    synced_offset: u64,
    /// Each item is a round of the log, and the offset up to which the disk has the stream once it has that round.
    waiting: VecDeque<(u64, u64)>,
}

impl Unsynced {
    /// Returns the offset that may be acknowledged, now that the stream has been applied up to `applied_offset`.
    #[inline]
    pub(super) fn acknowledgeable(&mut self, keyspace: &Keyspace, applied_offset: u64) -> u64 {
        let Some(disk) = keyspace.strict_disk().filter(|_| !Sabotage::FollowerDisk.is_active()) else {
            return applied_offset;
        };
        if applied_offset > self.waiting.back().map_or(self.synced_offset, |&(_, offset)| offset) {
            let round = keyspace.shards().filter_map(|shard| shard.sink.journal.unsynced_round()).max().unwrap_or(0);
            self.waiting.pop_back_if(|(last_round, _)| *last_round == round);
            self.waiting.push_back((round, applied_offset));
        }
        while self.has_more(disk)
            && let Some((_, offset)) = self.waiting.pop_front()
        {
            self.synced_offset = offset;
        }
        self.synced_offset
    }

    /// Returns whether the disk has got further since the last acknowledgement.
    pub(super) fn has_more(&self, disk: &Durability) -> bool {
        self.waiting.front().is_some_and(|&(round, _)| round <= disk.synced_round.load(Acquire))
    }
}
