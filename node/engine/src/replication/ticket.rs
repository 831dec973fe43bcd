//! Holds a reply until it is safe to send: until the in-sync set has what a `sync` request saw, the disk has it too with
//! `--fsync always`, or a lease that ran out during the command has been renewed.

use std::sync::Arc;
use std::sync::atomic::Ordering::Acquire;

use ringcache_base::clock::Millis;
use ringcache_cluster::ClusterMap;
use smallvec::SmallVec;

use super::Replicator;
use crate::copies::{Admission, Phase, Role, SlotCopy};
use crate::peer_queue::PeerQueue;
use crate::progress::Progress;
use crate::sink::Sink;

/// Says what one reply waits for, on one slot.
pub struct Ticket {
    slot: u16,
    epoch: u64,
    followers: SmallVec<[AwaitedFollower; 1]>,
    /// The reply waits for this round of the log to reach the disk.
    round: Option<u64>,
    /// The command outlasted a lease, so the node must show again that it is the primary in this epoch.
    needs_leases: bool,
}

/// Names a follower that must acknowledge the records up to `mark`.
struct AwaitedFollower {
    queue: Arc<PeerQueue>,
    token: u64,
    mark: u64,
}

impl Sink {
    /// Returns a ticket for the slot's changes so far, or `None` if the followers and the disk already have them all. A
    /// read does not wait for a disk that has failed.
    pub fn ticket(&self, slot: u16, writes: bool) -> Option<Ticket> {
        let copy = self.copies.get(slot);
        let required = copy.feeds().iter().filter(|feed| feed.required);
        let behind = required.filter(|feed| feed.mark > feed.queue.lanes[self.copies.shard()].acked.load(Acquire));
        let followers: SmallVec<[AwaitedFollower; 1]> = behind
            .map(|feed| AwaitedFollower { queue: feed.queue.clone(), token: feed.token, mark: feed.mark })
            .collect();
        let round =
            self.journal.unsynced_round().filter(|&round| writes || self.journal.progress(round) == Progress::Waiting);
        (!followers.is_empty() || round.is_some()).then_some(Ticket {
            slot,
            epoch: copy.epoch,
            followers,
            round,
            needs_leases: false,
        })
    }

    /// Holds the reply of a command during which a lease ran out. Another node may have taken over meanwhile. If this
    /// node gets all its leases again in the same epoch, that proves that none has.
    pub fn lease_ticket(&self, slot: u16) -> Ticket {
        Ticket { slot, epoch: self.copies.epoch(slot), followers: SmallVec::new(), round: None, needs_leases: true }
    }
}

impl Ticket {
    pub fn slot(&self) -> u16 {
        self.slot
    }

    /// Returns whether the reply may be sent yet. `now` must be a reading of the monotonic clock from after the command
    /// ran.
    pub fn progress(&self, replicator: &Replicator, now: Millis) -> Progress {
        let shard = replicator.keyspace.lock_slot(self.slot);
        let copy = shard.sink.copies.get(self.slot);
        let map = replicator.map.load();
        let lane = shard.index();
        let is_leading = matches!(copy.role, Role::Leading { .. }) && copy.epoch == self.epoch;
        let progress = |follower: &AwaitedFollower| match is_leading {
            true => follower.while_leading(copy, &map, lane),
            false => self.after_leading(follower, copy, &map, lane, replicator.keyspace.strict_disk().is_some()),
        };
        let on_disk = self.round.map(|round| shard.sink.journal.progress(round));
        let leases = self.needs_leases.then(|| match shard.sink.admit(self.slot, false, now) {
            _ if !is_leading => Progress::Unknown,
            Admission::Run { .. } if replicator.has_quorum_lease(now) => Progress::Confirmed,
            _ => Progress::Waiting,
        });
        self.followers.iter().map(progress).chain(on_disk).chain(leases).max().unwrap_or(Progress::Confirmed)
    }

    /// Returns a follower's progress once this node no longer leads in the ticket's epoch. The links go on delivering
    /// what was written before the slot changed hands.
    fn after_leading(
        &self,
        follower: &AwaitedFollower,
        copy: &SlotCopy,
        map: &ClusterMap,
        lane: usize,
        is_strict: bool,
    ) -> Progress {
        let assignment = map.slots.get(self.slot);
        let no_failover = assignment.intact_since <= self.epoch;
        // After a handover, the successor has these changes. An in-sync follower can lack them only while it is still
        // carried over into the successor's epoch, and without a failover it cannot have been promoted meanwhile. Any
        // other follower need not be waited for.
        let (led_epoch, next_epoch) = copy.handed_over;
        let is_carried_over = assignment
            .follower(follower.queue.peer)
            .is_some_and(|follower| follower.in_sync && follower.token == next_epoch);
        // The successor may have the changes only in memory, so it is still waited for where disks count.
        let awaits_disk = is_strict && assignment.primary == follower.queue.peer;
        let is_unneeded = no_failover
            && led_epoch == self.epoch
            && assignment.epoch >= next_epoch
            && !is_carried_over
            && !awaits_disk;
        let is_acked = follower.queue.lanes[lane].acked.load(Acquire) >= follower.mark;
        let is_lost = follower.queue.lanes[lane].may_have_lost(self.slot, follower.mark);
        let is_undeliverable = is_lost || follower.queue.is_closed();
        if is_acked && !is_lost || is_unneeded {
            Progress::Confirmed
        } else if is_undeliverable && !no_failover {
            Progress::Unknown
        } else {
            Progress::Waiting
        }
    }
}

impl AwaitedFollower {
    fn while_leading(&self, copy: &SlotCopy, map: &ClusterMap, lane: usize) -> Progress {
        let is_acked = self.queue.lanes[lane].acked.load(Acquire) >= self.mark;
        let copies = 1 + copy.feeds().iter().filter(|feed| feed.admitted).count();
        match copy.feeds().iter().find(|feed| feed.queue.peer == self.queue.peer && feed.token == self.token) {
            Some(feed) if is_acked && feed.phase != Phase::Diverged => Progress::Confirmed,
            Some(_) => Progress::Waiting,
            // Raft removed the follower within this epoch, so it cannot be promoted without these changes.
            None if copies >= map.settings.min_copies.into() => Progress::Confirmed,
            None => Progress::Unknown,
        }
    }
}
