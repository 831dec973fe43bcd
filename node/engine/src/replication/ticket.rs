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

/// What one reply waits for, on one slot.
pub struct Ticket {
    slot: u16,
    epoch: u64,
    followers: SmallVec<[AwaitedFollower; 1]>,
    /// The round of the log that is waited for.
    round: Option<u64>,
    /// The command outlasted a lease, so the node must show again that it is the primary in this epoch.
    needs_leases: bool,
}

/// A follower that is waited for.
struct AwaitedFollower {
    queue: Arc<PeerQueue>,
    token: u64,
    mark: u64,
}

impl Sink {
    /// `None` if the followers and the disk already have everything. A read does not wait for a disk that has failed.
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

    /// Holds the reply of a command during which a lease ran out. Another node may have taken over meanwhile. Once this
    /// one has all its leases again in the same epoch, none can have.
    pub fn lease_ticket(&self, slot: u16) -> Ticket {
        Ticket { slot, epoch: self.copies.epoch(slot), followers: SmallVec::new(), round: None, needs_leases: true }
    }
}

impl Ticket {
    /// `now` is a reading of the monotonic clock from after the command ran.
    pub fn progress(&self, replicator: &Replicator, now: Millis) -> Progress {
        let shard = replicator.keyspace.lock_slot(self.slot);
        let (copy, map, lane) = (shard.sink.copies.get(self.slot), replicator.map.load(), shard.index());
        let is_leading = matches!(copy.role, Role::Leading { .. }) && copy.epoch == self.epoch;
        let progress = |follower: &AwaitedFollower| match is_leading {
            true => follower.while_leading(copy, &map, lane),
            false => self.after_leading(follower, copy, &map, lane),
        };
        let on_disk = self.round.map(|round| shard.sink.journal.progress(round));
        let leases = self.needs_leases.then(|| match shard.sink.admit(self.slot, false, now) {
            _ if !is_leading => Progress::Unknown,
            Admission::Run { .. } if replicator.has_quorum_lease(now) => Progress::Confirmed,
            _ => Progress::Waiting,
        });
        self.followers.iter().map(progress).chain(on_disk).chain(leases).max().unwrap_or(Progress::Confirmed)
    }

    /// The links go on delivering what was written before the slot changed hands.
    fn after_leading(&self, follower: &AwaitedFollower, copy: &SlotCopy, map: &ClusterMap, lane: usize) -> Progress {
        let assignment = map.slots.get(self.slot);
        let no_failover = assignment.intact_since <= self.epoch;
        // The successor had these changes. A follower can lack them only for as long as it is carried over into that
        // epoch, and with no failover it was not promoted meanwhile.
        let (led, next) = copy.handed_over;
        let is_carried_over =
            assignment.follower(follower.queue.peer).is_some_and(|follower| follower.in_sync && follower.token == next);
        let is_void = no_failover && led == self.epoch && assignment.epoch >= next && !is_carried_over;
        let is_acked = follower.queue.lanes[lane].acked.load(Acquire) >= follower.mark;
        let is_lost = follower.queue.lanes[lane].may_have_lost(self.slot, follower.mark);
        match (is_acked && !is_lost || is_void, is_lost || follower.queue.is_closed()) {
            (true, _) => Progress::Confirmed,
            (false, true) if !no_failover => Progress::Unknown,
            (false, _) => Progress::Waiting,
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
