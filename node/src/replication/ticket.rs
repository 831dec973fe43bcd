//! Holding a `sync` reply until the in-sync set has what the request saw, and with `--fsync always` the disk too.

use std::sync::Arc;
use std::sync::atomic::Ordering::Acquire;

use ringcache_cluster::ClusterMap;
use smallvec::SmallVec;

use super::Replicator;
use super::copies::{Copies, Copy, Phase, Role};
use super::link::Link;

/// A slot's changes so far, some of which a follower has not acknowledged.
pub(crate) struct Ticket {
    slot: u16,
    epoch: u64,
    debts: SmallVec<[Debt; 1]>,
    /// The round of the log that is waited for.
    round: Option<u64>,
}

/// A follower that is waited for.
struct Debt {
    link: Arc<Link>,
    token: u64,
    mark: u64,
}

/// From best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Progress {
    Replicated,
    Waiting,
    /// This node cannot find out whether the changes will last.
    Unknown,
}

impl Copies {
    /// `None` if the followers and the disk already have everything. A read does not wait for a disk that has failed.
    pub(crate) fn ticket(&self, slot: u16, writes: bool) -> Option<Ticket> {
        let copy = self.get(slot);
        let required = copy.feeds().iter().filter(|feed| feed.required);
        let behind = required.filter(|feed| feed.mark > feed.link.lanes[self.shard()].acked.load(Acquire));
        let debts: SmallVec<[Debt; 1]> =
            behind.map(|feed| Debt { link: feed.link.clone(), token: feed.token, mark: feed.mark }).collect();
        let round = self.journal.debt().filter(|&round| writes || self.journal.progress(round) == Progress::Waiting);
        (!debts.is_empty() || round.is_some()).then_some(Ticket { slot, epoch: copy.epoch, debts, round })
    }
}

impl Ticket {
    pub(crate) fn progress(&self, replicator: &Replicator) -> Progress {
        let shard = replicator.keyspace.lock_slot(self.slot);
        let (copy, map, lane) = (shard.sink.get(self.slot), replicator.map.load(), shard.index());
        let is_leading = matches!(copy.role, Role::Leading { .. }) && copy.epoch == self.epoch;
        let progress = |debt: &Debt| match is_leading {
            true => debt.while_leading(copy, &map, lane),
            false => self.after_leading(debt, copy, &map, lane),
        };
        let on_disk = self.round.map(|round| shard.sink.journal.progress(round));
        self.debts.iter().map(progress).chain(on_disk).max().unwrap_or(Progress::Replicated)
    }

    /// The links go on delivering what was written before the slot changed hands.
    fn after_leading(&self, debt: &Debt, copy: &Copy, map: &ClusterMap, lane: usize) -> Progress {
        let assignment = map.slots.get(self.slot);
        let no_failover = assignment.intact_since <= self.epoch;
        // The successor had these changes. A follower can lack them only for as long as it is carried over into that
        // epoch, and with no failover it was not promoted meanwhile.
        let (led, next) = copy.handed_over;
        let is_carried_over =
            assignment.follower(debt.link.peer).is_some_and(|follower| follower.in_sync && follower.token == next);
        let is_void = no_failover && led == self.epoch && assignment.epoch >= next && !is_carried_over;
        let is_acked = debt.link.lanes[lane].acked.load(Acquire) >= debt.mark;
        let is_lost = debt.link.lanes[lane].may_have_lost(self.slot, debt.mark);
        match (is_acked && !is_lost || is_void, is_lost || debt.link.is_closed()) {
            (true, _) => Progress::Replicated,
            (false, true) if !no_failover => Progress::Unknown,
            (false, _) => Progress::Waiting,
        }
    }
}

impl Debt {
    fn while_leading(&self, copy: &Copy, map: &ClusterMap, lane: usize) -> Progress {
        let is_acked = self.link.lanes[lane].acked.load(Acquire) >= self.mark;
        let copies = 1 + copy.feeds().iter().filter(|feed| feed.admitted).count();
        match copy.feeds().iter().find(|feed| feed.link.peer == self.link.peer && feed.token == self.token) {
            Some(feed) if is_acked && feed.phase != Phase::Diverged => Progress::Replicated,
            Some(_) => Progress::Waiting,
            // Raft removed the follower within this epoch, so it cannot be promoted without these changes.
            None if copies >= map.settings.min_copies.into() => Progress::Replicated,
            None => Progress::Unknown,
        }
    }
}
