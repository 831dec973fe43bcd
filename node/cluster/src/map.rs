//! The cluster map: the members, the settings, and which members hold each slot.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use crate::{Databases, Incarnation, Layout, Level, Member, Profile, Runs, Settings};

const MAX_EVENTS: usize = 200;
/// This kind of event says that slots have come back from a disk.
pub(crate) const SLOTS_RESTORED: &str = "slots-restored";

/// Everything that Raft holds. Its serde form is a stored format.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ClusterMap {
    /// The version is zero before the cluster is founded. Each epoch, token and incarnation is the number of the
    /// version that created it.
    pub version: u64,
    /// The seed of every node's hash tables.
    pub hash_seed: u64,
    pub settings: Settings,
    #[serde(default, skip_serializing_if = "Databases::is_default")]
    pub databases: Databases,
    pub members: BTreeMap<Incarnation, Member>,
    pub slots: Runs<Assignment>,
    /// The most recent events, oldest first.
    pub events: Vec<Event>,
}

/// Who holds a slot.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Assignment {
    pub primary: Incarnation,
    /// The epoch changes whenever the primary does.
    pub epoch: u64,
    /// The last epoch that began with a failover or a loss rather than a handover. No write since has been lost.
    pub intact_since: u64,
    /// This epoch began without data.
    pub empty: bool,
    /// This epoch began with the copy that its primary had on disk.
    #[serde(default)]
    pub restored: bool,
    pub followers: SmallVec<[Follower; 2]>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Follower {
    pub member: Incarnation,
    /// The token tells this period as a follower from an earlier one of the same member, whose messages may still be in
    /// flight.
    pub token: u64,
    /// This is false while the follower's copy is being built.
    pub in_sync: bool,
}

/// Names a slot's last change. One primary makes all changes of an epoch, so equal positions mean equal data.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Position {
    pub epoch: u64,
    pub sequence: u64,
}

impl Position {
    #[inline]
    pub fn next(self, epoch: u64) -> Self {
        Self { epoch, sequence: self.sequence.wrapping_add(1) }
    }
}

/// Something that an operator would want to know happened.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Event {
    pub version: u64,
    pub unix_ms: u64,
    pub kind: String,
    pub message: String,
}

impl Assignment {
    /// Makes the assignment of a slot that starts, or starts again, with no data.
    pub(crate) fn empty(primary: Incarnation, epoch: u64) -> Self {
        Self { primary, epoch, intact_since: epoch, empty: true, restored: false, followers: SmallVec::new() }
    }

    pub fn in_sync_followers(&self) -> impl Iterator<Item = Incarnation> {
        self.followers.iter().filter(|follower| follower.in_sync).map(|follower| follower.member)
    }

    /// Returns the primary and its in-sync followers.
    pub fn in_sync(&self) -> impl Iterator<Item = Incarnation> {
        std::iter::once(self.primary).chain(self.in_sync_followers())
    }

    pub fn is_in_sync(&self, member: Incarnation) -> bool {
        self.in_sync().any(|copy| copy == member)
    }

    pub fn follower(&self, member: Incarnation) -> Option<&Follower> {
        self.followers.iter().find(|follower| follower.member == member)
    }

    pub(crate) fn involves(&self, member: Incarnation) -> bool {
        self.primary == member || self.follower(member).is_some()
    }
}

impl ClusterMap {
    /// Makes the first map of a cluster, in which the founder leads every slot.
    pub fn founded(founder: Profile, settings: Settings, hash_seed: u64, slot_count: u16) -> Self {
        let slots = [(0..slot_count, Assignment::empty(Incarnation(1), 1))].into_iter().collect();
        let mut map = Self { version: 1, hash_seed, settings, slots, ..Self::default() };
        map.settings.level = Level::CURRENT;
        map.note("founded", format!("{} founded the cluster", founder.name));
        map.add_member(founder);
        map
    }

    /// Returns a copy with the next version number, for the leader to edit.
    pub fn draft(&self) -> Self {
        Self { version: self.version + 1, ..self.clone() }
    }

    /// Returns the map with which a recovered cluster starts. Its version is `leap` higher, and `by` names the node
    /// whose state was used.
    pub fn recovered(&self, by: &str, leap: u64, unix_ms: u64) -> Self {
        let mut map = Self { version: self.version + leap, ..self.clone() };
        let message = format!("the cluster was recovered from the state of {by}");
        map.push_event(Event { version: map.version, unix_ms, kind: "recovered".into(), message });
        map
    }

    pub fn layout(&self) -> Layout {
        self.databases.layout(self.settings.level)
    }

    /// Whether some slot may have come back from a disk after this version. The oldest events may have been dropped.
    pub fn may_have_restored_since(&self, version: u64) -> bool {
        let later = self.events.iter().filter(|event| event.version > version);
        later.clone().count() == MAX_EVENTS || later.into_iter().any(|event| event.kind == SLOTS_RESTORED)
    }

    /// Returns how many slots the member leads, and how many it follows in sync.
    pub fn holdings(&self, member: Incarnation) -> (u32, u32) {
        let (mut led, mut followed) = (0, 0);
        for (slots, assignment) in self.slots.iter().filter(|(_, assignment)| assignment.is_in_sync(member)) {
            let count = if assignment.primary == member { &mut led } else { &mut followed };
            *count += slots.len() as u32;
        }
        (led, followed)
    }

    /// Returns a member, and panics if there is none. Every incarnation that a slot refers to is a member.
    pub fn member(&self, incarnation: Incarnation) -> &Member {
        &self.members[&incarnation]
    }

    pub fn is_up(&self, incarnation: Incarnation) -> bool {
        self.members.get(&incarnation).is_some_and(Member::is_up)
    }

    /// Returns the cluster's nodes, each by its latest incarnation.
    pub fn nodes(&self) -> impl Iterator<Item = (Incarnation, &Member)> {
        self.members.iter().filter(|(_, member)| !member.retired).map(|(&incarnation, member)| (incarnation, member))
    }

    /// Returns the latest incarnation of the process with this [`Profile::nonce`].
    pub fn incarnation_of(&self, nonce: u64) -> Option<Incarnation> {
        self.members.iter().rfind(|(_, member)| member.profile.nonce == nonce).map(|(&incarnation, _)| incarnation)
    }

    pub(crate) fn note(&mut self, kind: &str, message: String) {
        self.push_event(Event { version: self.version, unix_ms: 0, kind: kind.into(), message });
    }

    pub(crate) fn push_event(&mut self, event: Event) {
        if self.events.len() == MAX_EVENTS {
            self.events.remove(0);
        }
        self.events.push(event);
    }
}
