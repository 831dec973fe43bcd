//! The Raft leader's decisions: from the map and what it has observed to the next map.
//!
//! Each slot takes small steps towards its target. A move is: add a follower, wait until its primary says that it is in
//! sync, hand over, drop the old copy.

use std::collections::{BTreeMap, BTreeSet};

use ringcache_base::clock::Millis;
use ringcache_base::sabotage::Sabotage;

use crate::map::SLOTS_RESTORED;
use crate::placement::Target;
use crate::restoration::Losses;
use crate::{
    Assignment, ClusterMap, Detector, Follower, Health, Incarnation, Level, Member, Placement, Runs, Slots, Verdict,
    database_change, database_placement, upgrade,
};

/// A node that has been down this long is dropped from the list. If it does come back, it joins as new.
const FORGET_AFTER_MS: Millis = 3_600_000;

/// Turns a draft into the next map. The caller must have just called [`Detector::look`].
pub fn plan(map: &mut ClusterMap, detector: &Detector, placement: &mut Placement) {
    judge_members(map, detector);
    judge_disks(map, detector);
    database_change::finish_changes(map, detector);
    database_placement::place_databases(map, detector);
    placement.refresh(map);
    let slots = grant_requests(map, detector);
    let mut planner = Planner { map, detector, losses: Losses { map, detector }, primary_changes: BTreeMap::new() };
    let slots = planner.restore(slots);
    let steps = slots.zip(&placement.targets).map(|(slots, assignment, target)| {
        let next = planner.step(assignment.clone(), target, slots.len());
        (slots, next)
    });
    let slots: Runs<Assignment> = steps.collect();
    let primary_changes = planner.primary_changes;
    map.slots = slots;
    for ((change, from), count) in primary_changes {
        let (kind, message) = change.describe(&map.member(from).profile.name, count);
        map.note(kind, message);
    }
    let holders: BTreeSet<Incarnation> = (map.slots.iter())
        .flat_map(|(_, slot)| slot.followers.iter().map(|follower| follower.member).chain([slot.primary]))
        .collect();
    map.members.retain(|incarnation, member| !member.retired || holders.contains(incarnation));
    upgrade::raise_level(map, detector);
}

fn judge_members(map: &mut ClusterMap, detector: &Detector) {
    let settings = map.settings.clone();
    let nodes: Vec<(Incarnation, Health, bool)> =
        map.nodes().map(|(incarnation, member)| (incarnation, member.health, member.placed)).collect();
    for (node, health, placed) in nodes {
        let down_for = detector.down_for(node);
        match health {
            Health::Up if detector.silence(node) >= settings.failure_timeout_ms => {
                map.change_member(node, "down", "is down", |member| member.health = Health::Down);
            }
            Health::Up if detector.report(node).is_some_and(|report| report.version + 1 == map.version) => {
                map.members.entry(node).and_modify(|member| member.loss_grace_ms = settings.effective_loss_grace_ms());
            }
            Health::Up => {}
            _ if map.member(node).removing => map.change_member(node, "removed", "was removed", Member::retire),
            Health::Down if detector.heard_within(node, settings.failure_timeout_ms / 2) => {
                map.change_member(node, "up", "is up again", |member| {
                    member.health = Health::Up;
                    member.placed = true;
                });
            }
            _ if placed && down_for >= settings.heal_delay_ms => {
                map.change_member(node, "healing", "has not returned, so its copies are rebuilt", |member| {
                    member.placed = false;
                });
            }
            _ if down_for >= FORGET_AFTER_MS + settings.heal_delay_ms && settings.loss_grace_ms.is_some() => {
                map.change_member(node, "removed", "was removed after an hour down", Member::retire);
            }
            _ => {}
        }
    }
    for member in map.members.values_mut() {
        member.gone_in = member.gone_in.or(Some(map.version)).filter(|_| member.profile.persists && !member.is_up());
    }
}

/// Takes a node off the ring while it reports that its disk has failed. The first release would not know of that.
fn judge_disks(map: &mut ClusterMap, detector: &Detector) {
    let reported = map.nodes().filter(|(_, member)| member.is_up() && map.settings.level >= Level::SECOND);
    let disks: Vec<(Incarnation, bool)> =
        reported.filter_map(|(node, _)| Some((node, detector.report(node)?.has_failed_disk))).collect();
    for (node, has_failed) in disks {
        let (kind, what_happened) = match has_failed {
            true => ("disk-failed", "cannot write to its disk, so its slots move to any nodes that can"),
            false => ("disk-mended", "can write to its disk again"),
        };
        if map.member(node).has_failed_disk != has_failed {
            map.change_member(node, kind, what_happened, |member| member.has_failed_disk = has_failed);
        }
    }
}

/// Returns the slots' assignments, with the changes of followers that their primaries have asked for.
fn grant_requests(map: &ClusterMap, detector: &Detector) -> Runs<Assignment> {
    let mut granted: BTreeMap<u16, Assignment> = BTreeMap::new();
    for report in map.nodes().filter_map(|(node, _)| detector.report(node)) {
        for request in &report.requests {
            for (slots, assignment) in map.slots.within(request.slots.clone()) {
                let is_asked_about = |follower: &Follower| {
                    let is_news = request.verdict == Verdict::Expel || !follower.in_sync;
                    is_news && (follower.member, follower.token) == (request.follower, request.token)
                };
                let is_current = (assignment.primary, assignment.epoch) == (report.member, request.epoch);
                if !is_current || !assignment.followers.iter().any(is_asked_about) {
                    continue;
                }
                for slot in slots {
                    granted.entry(slot).or_insert_with(|| assignment.clone()).followers.retain(|follower| {
                        let asked_about = is_asked_about(follower);
                        follower.in_sync |= asked_about;
                        !asked_about || request.verdict == Verdict::InSync
                    });
                }
            }
        }
    }
    map.slots.patched(granted.into_iter().map(|(slot, assignment)| (slot..slot + 1, assignment)))
}

/// A change of primary that deserves an event.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum PrimaryChange {
    Failover,
    Restoration,
    Loss,
}

impl PrimaryChange {
    fn describe(self, from: &str, slots: usize) -> (&'static str, String) {
        match self {
            Self::Failover => ("failover", format!("followers took over {slots} slots from {from}")),
            Self::Restoration => {
                (SLOTS_RESTORED, format!("{slots} slots led by {from} had no copy running, and came back from disk"))
            }
            Self::Loss => ("slots-lost", format!("{slots} slots led by {from} had no copy left, and restarted empty")),
        }
    }
}

struct Planner<'a> {
    map: &'a ClusterMap,
    detector: &'a Detector,
    losses: Losses<'a>,
    /// How many slots have changed primary, by the kind of change and the old primary.
    primary_changes: BTreeMap<(PrimaryChange, Incarnation), usize>,
}

impl Planner<'_> {
    /// Gives each orphaned slot to the node that has the newest copy on disk.
    fn restore(&mut self, slots: Runs<Assignment>) -> Runs<Assignment> {
        let mut restored: Vec<(Slots, Assignment)> = Vec::new();
        for (run, assignment) in slots.iter().filter(|(_, assignment)| self.losses.is_orphaned(assignment)) {
            for (slot, primary) in run.filter_map(|slot| Some((slot, self.losses.newest_copy(assignment, slot)?))) {
                let next = Assignment { empty: false, restored: true, ..Assignment::empty(primary, self.map.version) };
                restored.push((slot..slot + 1, next));
                *self.primary_changes.entry((PrimaryChange::Restoration, assignment.primary)).or_default() += 1;
            }
        }
        if restored.is_empty() { slots } else { slots.patched(restored) }
    }

    /// Returns the next assignment of a run of `slot_count` slots, which is one step nearer to the target.
    fn step(&mut self, mut slot: Assignment, target: &Target, slot_count: usize) -> Assignment {
        if !self.losses.may_drop_lost_members(&slot) {
            return slot;
        }
        if !self.map.is_up(slot.primary) {
            let Some((change, next)) = self.replace_primary(&slot, target) else { return slot };
            *self.primary_changes.entry((change, slot.primary)).or_default() += slot_count;
            slot = next;
        }
        slot.followers.retain(|follower| self.map.is_up(follower.member));
        if let Some(successor) = self.successor(&slot, target).filter(|_| self.has_opened(&slot)) {
            slot = self.promote(&slot, successor);
        }
        self.adjust_followers(&mut slot, target);
        slot
    }

    /// Finds a new primary for a slot whose primary is not up. Returns `None` if the slot must wait, with its in-sync
    /// set untouched, for one of its members to come back.
    fn replace_primary(&self, slot: &Assignment, target: &Target) -> Option<(PrimaryChange, Assignment)> {
        let eligible = slot.followers.iter().filter(|follower| follower.in_sync || Sabotage::InSync.is_active());
        if let Some(follower) = self.best(eligible.map(|follower| follower.member), target) {
            return Some((
                PrimaryChange::Failover,
                Assignment { intact_since: self.map.version, ..self.promote(slot, follower) },
            ));
        }
        if !self.losses.is_orphaned(slot) {
            return None;
        }
        let primary = self.best(self.staying_nodes(), target)?;
        Some((PrimaryChange::Loss, Assignment::empty(primary, self.map.version)))
    }

    /// Returns the follower to which a healthy primary should hand over now, if any.
    fn successor(&self, slot: &Assignment, target: &Target) -> Option<Incarnation> {
        let mut ready = slot.in_sync_followers().filter(|&follower| self.map.member(follower).is_staying());
        if self.map.member(slot.primary).stopping {
            return self.best(ready, target);
        }
        // A handover restarts unfinished copies, so it waits for those that are under way.
        let is_building = |follower: &Follower| !follower.in_sync && target.contains(&follower.member);
        ready.find(|follower| target.first() == Some(follower) && !slot.followers.iter().any(is_building))
    }

    /// Starts a new epoch. The copies that are up and in sync stay, the old primary's included.
    fn promote(&self, slot: &Assignment, primary: Incarnation) -> Assignment {
        let epoch = self.map.version;
        let others = slot.in_sync().filter(|&copy| copy != primary && self.map.is_up(copy));
        let followers = others.map(|member| Follower { member, token: epoch, in_sync: true }).collect();
        Assignment { primary, epoch, intact_since: slot.intact_since, empty: false, restored: false, followers }
    }

    fn adjust_followers(&self, slot: &mut Assignment, target: &Target) {
        let is_staying = |member: &Incarnation| self.map.member(*member).is_staying();
        let mut wanted: Target = target.iter().copied().filter(is_staying).collect();
        let whole_target = wanted.len() == target.len();
        if wanted.is_empty() && !slot.in_sync().any(|copy| is_staying(&copy)) {
            // Every copy is about to stop and the target cannot help, so any node has to take one.
            let under_way = slot.followers.iter().map(|follower| follower.member).find(is_staying);
            wanted.extend(under_way.or_else(|| self.best(self.staying_nodes(), target)));
        }
        // An in-sync copy that is not wanted is dropped only if enough other copies remain.
        let staying_copies = slot.in_sync().filter(is_staying).count();
        let complete =
            whole_target && target.first() == Some(&slot.primary) && wanted.iter().all(|&m| slot.is_in_sync(m));
        let mut droppable =
            if complete { staying_copies } else { staying_copies.saturating_sub(target.len().max(1) + 1) };
        if !self.has_opened(slot) {
            droppable = 0;
        }
        slot.followers.retain(|follower| match follower {
            _ if wanted.contains(&follower.member) => true,
            Follower { in_sync: false, .. } => false,
            _ if droppable == 0 || target.contains(&follower.member) => true,
            _ => {
                droppable -= 1;
                false
            }
        });
        for member in wanted {
            if !slot.involves(member) {
                slot.followers.push(Follower { member, token: self.map.version, in_sync: false });
            }
        }
    }

    /// Returns whether the primary has begun to serve, which ends the last change of primary.
    fn has_opened(&self, slot: &Assignment) -> bool {
        self.detector.report(slot.primary).is_some_and(|report| report.opened_version >= slot.epoch)
    }

    fn staying_nodes(&self) -> impl Iterator<Item = Incarnation> {
        self.map.nodes().filter(|(_, member)| member.is_staying()).map(|(incarnation, _)| incarnation)
    }

    /// Returns the candidate that is up and best placed to keep the slot.
    fn best(&self, candidates: impl Iterator<Item = Incarnation>, target: &Target) -> Option<Incarnation> {
        candidates.filter(|&candidate| self.map.is_up(candidate)).min_by_key(|candidate| {
            let member = self.map.member(*candidate);
            (
                member.stopping,
                target.iter().position(|wanted| wanted == candidate).unwrap_or(usize::MAX),
                member.draining,
            )
        })
    }
}
