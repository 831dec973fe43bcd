//! Bringing a slot back from its members' disks, when all of them have ended.

use crate::{Assignment, ClusterMap, Detector, Health, Incarnation, Member, Position};

/// What the leader knows of the members that have gone.
#[derive(Clone, Copy)]
pub(crate) struct Losses<'a> {
    pub(crate) map: &'a ClusterMap,
    pub(crate) detector: &'a Detector,
}

impl Losses<'_> {
    /// Whether the members with disks that have gone may be taken out of the in-sync set. After a crash of the whole
    /// cluster, some count as up for a while although they are not, and their disks may be the older ones.
    pub(crate) fn are_outlived(self, slot: &Assignment) -> bool {
        let Some(version) = slot.in_sync().filter_map(|copy| self.map.member(copy).gone_in).max() else { return true };
        let has_seen = |copy: Incarnation| self.detector.report(copy).is_some_and(|report| report.version >= version);
        slot.in_sync().filter(|&copy| self.map.is_up(copy)).all(has_seen)
    }

    /// Whether no member can still be serving the slot, and no disk is worth waiting for.
    pub(crate) fn is_orphaned(self, slot: &Assignment) -> bool {
        slot.in_sync().all(|copy| match self.map.member(copy) {
            member if member.is_up() || self.awaits_disk(member) => false,
            member => member.health == Health::Ended || self.is_past_grace(copy),
        })
    }

    /// The process that has the newest copy from a member's disk. A tie goes to the last primary.
    pub(crate) fn newest_copy(self, assignment: &Assignment, slot: u16) -> Option<Incarnation> {
        let position = |copy: Incarnation| -> Option<(Position, bool, Incarnation)> {
            let (heir, _) = self.heir(self.map.member(copy)).filter(|(_, heir)| heir.is_up())?;
            let kept = &self.detector.report(heir)?.kept;
            Some((kept[kept.binary_search_by_key(&slot, |&(slot, _)| slot).ok()?].1, copy == assignment.primary, heir))
        };
        assignment.in_sync().filter_map(position).max().map(|(.., heir)| heir)
    }

    fn awaits_disk(self, member: &Member) -> bool {
        self.heir(member).is_some_and(|(incarnation, heir)| match heir.is_up() {
            true => self.detector.report(incarnation).is_none(),
            false => !self.is_past_grace(incarnation) || self.detector.is_starting(heir.profile.id, self.map),
        })
    }

    /// The latest process on the member's data directory, which may be itself. `None` if it stored no keys there, or
    /// the node has been wiped or removed.
    fn heir(&self, member: &Member) -> Option<(Incarnation, &Member)> {
        self.map.nodes().find(|(_, heir)| member.profile.persists && heir.profile.id == member.profile.id)
    }

    fn is_past_grace(self, member: Incarnation) -> bool {
        self.map.member(member).loss_grace_ms.is_some_and(|grace| self.detector.down_for(member) >= grace)
    }
}
