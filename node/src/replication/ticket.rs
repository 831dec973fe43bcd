//! Holding a `sync` reply until the in-sync set has what the request saw.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed};

use smallvec::SmallVec;

use super::copies::{Copies, Phase, Role};
use super::link::Link;
use crate::keyspace::Keyspace;

/// A slot's changes so far, some of which a follower has not acknowledged.
pub(crate) struct Ticket {
    slot: u16,
    epoch: u64,
    refusals: u32,
    /// The followers waited for: link, token and mark.
    debts: SmallVec<[(Arc<Link>, u64, u64); 1]>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Progress {
    Waiting,
    Replicated,
    /// This node cannot find out whether the changes will last.
    Unknown,
}

impl Copies {
    /// `None` if the followers already have everything.
    pub(crate) fn ticket(&self, slot: u16) -> Option<Ticket> {
        let copy = self.get(slot);
        let required = copy.feeds().iter().filter(|feed| feed.required);
        let behind = required.filter(|feed| feed.mark > feed.link.lanes[self.shard()].acked.load(Acquire));
        let debts: SmallVec<_> = behind.map(|feed| (feed.link.clone(), feed.token, feed.mark)).collect();
        (!debts.is_empty()).then_some(Ticket { slot, epoch: copy.epoch, refusals: copy.refusals, debts })
    }
}

impl Ticket {
    pub(crate) fn progress(&self, keyspace: &Keyspace, min_copies: u8) -> Progress {
        let shard = keyspace.lock_slot(self.slot);
        let copy = shard.sink.get(self.slot);
        let still_leading = matches!(copy.role, Role::Leading { .. }) && copy.epoch == self.epoch;
        let mut progress = Progress::Replicated;
        for (link, token, mark) in &self.debts {
            let lane = &link.lanes[shard.index()];
            let acked = lane.acked.load(Acquire) >= *mark;
            let waiting = if still_leading {
                match copy.feeds().iter().find(|feed| feed.link.peer == link.peer && feed.token == *token) {
                    Some(feed) => !acked || feed.phase == Phase::Diverged,
                    // Raft removed the follower within this epoch, so it cannot be promoted without these changes.
                    None if copy.feeds().iter().filter(|feed| feed.admitted).count() + 1 >= min_copies.into() => false,
                    None => return Progress::Unknown,
                }
            } else if copy.refusals != self.refusals
                || lane.discarded.load(Relaxed) >= *mark
                || !acked && link.is_closed()
            {
                return Progress::Unknown;
            } else {
                // After a handover, the link goes on delivering what was written before it.
                !acked
            };
            if waiting {
                progress = Progress::Waiting;
            }
        }
        progress
    }
}
