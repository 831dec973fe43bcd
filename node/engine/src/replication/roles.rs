//! Moves one slot between roles, as the map changes and as peers answer.

use std::cell::OnceCell;
use std::collections::BTreeMap;
use std::sync::Arc;

use ringcache_base::clock::{Millis, Now};
use ringcache_cluster::{Assignment, ClusterMap, Follower, Incarnation, Placement, Position};

use super::databases::remove_misplaced_keys;
use super::link::Link;
use crate::copies::{Feed, Phase, Role};
use crate::locks;
use crate::record::Record;
use crate::sink::{Shard, drop_copy};

pub(super) type Links = BTreeMap<Incarnation, Arc<Link>>;

/// Holds what a node knows while it goes through its slots.
pub(super) struct Roles<'a> {
    pub(super) map: &'a ClusterMap,
    pub(super) me: Option<Incarnation>,
    pub(super) links: &'a Links,
    pub(super) now: Millis,
    pub(super) placement: OnceCell<Placement>,
}

impl Roles<'_> {
    /// Brings the slot's role in line with the map. Stopping takes effect at once; starting to lead only begins here.
    pub(super) fn assume(&self, shard: &mut Shard, slot: u16, assignment: &Assignment) {
        let copy = shard.sink.copies.get_mut(slot);
        if copy.token > self.map.version {
            return;
        }
        let follower = self.me.and_then(|me| assignment.follower(me));
        match (&mut copy.role, follower) {
            (Role::Leading { feeds, .. }, _)
                if self.me == Some(assignment.primary) && copy.epoch == assignment.epoch =>
            {
                feeds.retain(|feed| assignment.follower(feed.queue.peer).is_some_and(|kept| kept.token == feed.token));
                for follower in &assignment.followers {
                    match feeds.iter_mut().find(|feed| feed.queue.peer == follower.member) {
                        Some(feed) => feed.admitted = follower.in_sync,
                        None => feeds.push(self.feed(follower)),
                    }
                }
            }
            (Role::Taking { .. }, _) if self.me == Some(assignment.primary) && copy.token == assignment.epoch => {}
            _ if self.me == Some(assignment.primary) => self.start_taking(shard, slot, assignment),
            (_, Some(follower)) if follower.token == copy.token => {}
            (_, Some(follower)) if follower.in_sync => {
                copy.role = Role::Following { source: copy.source() };
                copy.token = follower.token;
                shard.set_leading(slot, false);
            }
            (Role::Absent, _) => {}
            (Role::Kept, _) if follower.is_some() || self.may_need(slot, assignment) => {}
            // A stopping node keeps its copy, so that after a restart it need not fetch the slot again unless the slot
            // has changed.
            _ if copy.is_whole && self.me.is_some_and(|me| self.map.member(me).stopping) => {
                copy.role = Role::Kept;
                shard.set_leading(slot, false);
            }
            _ => drop_copy(shard, slot),
        }
    }

    /// Returns whether an earlier process on this data directory is still in the in-sync set.
    pub(super) fn was_in_sync_before_restart(&self, assignment: &Assignment) -> bool {
        let id = |member: Incarnation| self.map.member(member).profile.id;
        self.me.is_some_and(|me| assignment.in_sync().any(|copy| copy != me && id(copy) == id(me)))
    }

    fn may_need(&self, slot: u16, assignment: &Assignment) -> bool {
        let target = self.placement.get_or_init(|| Placement::of(self.map)).targets.get(slot);
        self.was_in_sync_before_restart(assignment) || self.me.is_some_and(|me| target.contains(&me))
    }

    fn start_taking(&self, shard: &mut Shard, slot: u16, assignment: &Assignment) {
        if assignment.empty {
            drop_copy(shard, slot);
            // This position is newer than that of any copy from before the loss that some disk may still have.
            shard.sink.mark_whole(slot, Position { epoch: assignment.epoch, sequence: 0 });
        }
        // The copies that were lost may have granted a lease just before, and cannot say so.
        let follows_loss = (assignment.empty || assignment.restored) && self.map.members.len() > 1;
        let not_before = if follows_loss { self.now + self.map.settings.lease_ms() } else { 0 };
        shard.set_leading(slot, false);
        let copy = shard.sink.copies.get_mut(slot);
        copy.role = Role::Taking { source: copy.source(), not_before, round: None };
        copy.token = assignment.epoch;
    }

    /// Begins the new epoch, and asks each in-sync follower whether its copy is the same.
    pub(super) fn lead(&self, shard: &mut Shard, slot: u16) {
        let lane = shard.sink.copies.shard();
        let assignment = self.map.slots.get(slot);
        let copy = shard.sink.copies.get_mut(slot);
        let feeds = assignment.followers.iter().map(|follower| {
            let mut feed = self.feed(follower);
            if follower.in_sync {
                let offer = Record::Offer { epoch: assignment.epoch, token: follower.token, position: copy.position };
                feed.conclude(lane, slot, offer);
            }
            feed
        });
        copy.role = Role::Leading { open: false, feeds: feeds.collect() };
        copy.epoch = assignment.epoch;
        if assignment.restored {
            remove_misplaced_keys(shard, slot, self.map);
        }
    }

    fn feed(&self, follower: &Follower) -> Feed {
        let queue = self.links[&follower.member].queue.clone();
        let token = follower.token;
        let in_sync = follower.in_sync;
        Feed { queue, token, mark: 0, phase: Phase::Wanted, required: in_sync, admitted: in_sync }
    }
}

/// Starts serving if every in-sync follower has confirmed. Returns whether the slot is open.
pub(super) fn open_if_confirmed(shard: &mut Shard, slot: u16) -> bool {
    let Role::Leading { open, feeds } = &mut shard.sink.copies.get_mut(slot).role else { return false };
    if !*open && feeds.iter().all(|feed| !feed.admitted || feed.phase == Phase::Live) {
        *open = true;
        shard.set_leading(slot, true);
        if !shard.sink.lock_leases.is_empty() {
            locks::set_deadlines(shard, (slot, slot), Now::read());
        }
    }
    shard.leads(slot)
}
