//! Bringing a slot back from its members' disks, when all of them have ended.

use crate::{Assignment, ClusterMap, Detector, Health, Incarnation, Member, Position};

/// What the leader knows of the members that have gone.
#[derive(Clone, Copy)]
pub(crate) struct Losses<'a> {
    pub(crate) map: &'a ClusterMap,
    pub(crate) detector: &'a Detector,
}

impl Losses<'_> {
    /// Returns whether members that have disks and are not up may be taken out of the in-sync set. They may once every
    /// member that is up has reported a map that shows them gone. After a crash of the whole cluster, some members
    /// count as up for a while although they are not, and their disks may be the older ones.
    pub(crate) fn may_drop_lost_members(self, slot: &Assignment) -> bool {
        let Some(version) = slot.in_sync().filter_map(|copy| self.map.member(copy).gone_in).max() else { return true };
        let has_seen = |copy: Incarnation| self.detector.report(copy).is_some_and(|report| report.version >= version);
        slot.in_sync().filter(|&copy| self.map.is_up(copy)).all(has_seen)
    }

    /// Returns whether no member can still be serving the slot, and no disk is worth waiting for.
    pub(crate) fn is_orphaned(self, slot: &Assignment) -> bool {
        slot.in_sync().all(|copy| match self.map.member(copy) {
            member if member.is_up() || self.awaits_disk(member) => false,
            member => member.health == Health::Ended || self.is_past_grace(copy),
        })
    }

    /// Returns the process that has loaded the newest copy from an in-sync member's disk. A tie goes to the last
    /// primary.
    pub(crate) fn newest_copy(self, assignment: &Assignment, slot: u16) -> Option<Incarnation> {
        let position = |copy: Incarnation| -> Option<(Position, bool, Incarnation)> {
            let (owner, _) = self.disk_owner(self.map.member(copy)).filter(|(_, owner)| owner.is_up())?;
            let kept = &self.detector.report(owner)?.kept;
            let index = kept.binary_search_by_key(&slot, |&(slot, _)| slot).ok()?;
            let position = kept[index].1;
            // A member may have crashed before its disk knew that the slot had restarted empty. The first release leaves
            // an empty slot at the default position.
            let predates_loss =
                assignment.empty && position.epoch < assignment.epoch && position != Position::default();
            (!predates_loss).then_some((position, copy == assignment.primary, owner))
        };
        assignment.in_sync().filter_map(position).max().map(|(.., owner)| owner)
    }

    /// Returns whether a report of what is on the member's disk may still arrive.
    fn awaits_disk(self, member: &Member) -> bool {
        self.disk_owner(member).is_some_and(|(incarnation, owner)| match owner.is_up() {
            true => self.detector.report(incarnation).is_none(),
            false => !self.is_past_grace(incarnation) || self.detector.is_starting(owner.profile.id, self.map),
        })
    }

    /// Returns the latest process on the member's data directory, which may be the member itself. Returns `None` if the
    /// member stored no keys there, or if the node has been wiped or removed.
    fn disk_owner(&self, member: &Member) -> Option<(Incarnation, &Member)> {
        self.map.nodes().find(|(_, owner)| member.profile.persists && owner.profile.id == member.profile.id)
    }

    fn is_past_grace(self, member: Incarnation) -> bool {
        self.map.member(member).loss_grace_ms.is_some_and(|grace| self.detector.down_for(member) >= grace)
    }
}
