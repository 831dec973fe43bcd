use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::{Incarnation, Member, Profile, Runs, Settings};

const MAX_EVENTS: usize = 200;

/// Everything that Raft holds. Its serde form is a stored format.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct ClusterMap {
    /// Zero before the cluster is founded. Epochs, tokens and incarnations are all the version that made them.
    pub(crate) version: u64,
    /// The seed of every node's hash tables.
    pub(crate) hash_seed: u64,
    pub(crate) settings: Settings,
    pub(crate) members: BTreeMap<Incarnation, Member>,
    pub(crate) slots: Runs<Assignment>,
    /// The most recent, oldest first.
    pub(crate) events: Vec<Event>,
}

/// Who holds a slot.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Assignment {
    pub(crate) primary: Incarnation,
    /// Changes with the primary.
    pub(crate) epoch: u64,
    /// The last epoch that began with a failover or a loss rather than a handover. No write since has been lost.
    pub(crate) intact_since: u64,
    /// This epoch began without data.
    pub(crate) empty: bool,
    /// Or with what its primary had on disk.
    #[serde(default)]
    pub(crate) restored: bool,
    pub(crate) followers: SmallVec<[Follower; 2]>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Follower {
    pub(crate) member: Incarnation,
    /// Tells this spell as a follower from an earlier one of the same member, whose messages may still be about.
    pub(crate) token: u64,
    /// False while its copy is being built.
    pub(crate) in_sync: bool,
}

/// Names a slot's last change. One primary makes all changes of an epoch, so equal positions mean equal data.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Position {
    pub(crate) epoch: u64,
    pub(crate) sequence: u64,
}

impl Position {
    #[inline]
    pub(crate) fn next(self, epoch: u64) -> Self {
        Self { epoch, sequence: self.sequence.wrapping_add(1) }
    }
}

/// Something that an operator would want to know happened.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Event {
    pub(crate) version: u64,
    pub(crate) unix_ms: u64,
    pub(crate) kind: String,
    pub(crate) message: String,
}

impl Assignment {
    /// A slot that starts, or starts again, with no data.
    pub(super) fn empty(primary: Incarnation, epoch: u64) -> Self {
        Self { primary, epoch, intact_since: epoch, empty: true, restored: false, followers: SmallVec::new() }
    }

    pub(crate) fn in_sync_followers(&self) -> impl Iterator<Item = Incarnation> {
        self.followers.iter().filter(|follower| follower.in_sync).map(|follower| follower.member)
    }

    /// The primary and its in-sync followers.
    pub(crate) fn in_sync(&self) -> impl Iterator<Item = Incarnation> {
        std::iter::once(self.primary).chain(self.in_sync_followers())
    }

    pub(crate) fn is_in_sync(&self, member: Incarnation) -> bool {
        self.in_sync().any(|copy| copy == member)
    }

    pub(crate) fn follower(&self, member: Incarnation) -> Option<&Follower> {
        self.followers.iter().find(|follower| follower.member == member)
    }

    pub(crate) fn involves(&self, member: Incarnation) -> bool {
        self.primary == member || self.follower(member).is_some()
    }
}

impl ClusterMap {
    /// The first map of a cluster, in which its founder leads every slot.
    pub(crate) fn founded(founder: Profile, settings: Settings, hash_seed: u64, slot_count: u16) -> Self {
        let slots = [(0..slot_count, Assignment::empty(Incarnation(1), 1))].into_iter().collect();
        let mut map = Self { version: 1, hash_seed, settings, slots, ..Self::default() };
        map.note("founded", format!("{} founded the cluster", founder.name));
        map.add_member(founder);
        map
    }

    /// A copy to make the next version from.
    pub(crate) fn draft(&self) -> Self {
        Self { version: self.version + 1, ..self.clone() }
    }

    /// The map with which a recovered cluster starts, this many versions on.
    pub(crate) fn recovered(&self, by: &str, leap: u64, unix_ms: u64) -> Self {
        let mut map = Self { version: self.version + leap, ..self.clone() };
        let message = format!("the cluster was recovered from the state of {by}");
        map.push_event(Event { version: map.version, unix_ms, kind: "recovered".into(), message });
        map
    }

    /// How many slots the member leads, and how many it follows in sync.
    pub(crate) fn holdings(&self, member: Incarnation) -> (u32, u32) {
        let (mut led, mut followed) = (0, 0);
        for (slots, assignment) in self.slots.iter().filter(|(_, assignment)| assignment.is_in_sync(member)) {
            *if assignment.primary == member { &mut led } else { &mut followed } += slots.len() as u32;
        }
        (led, followed)
    }

    /// Every incarnation that a slot refers to is a member.
    pub(crate) fn member(&self, incarnation: Incarnation) -> &Member {
        &self.members[&incarnation]
    }

    pub(crate) fn is_up(&self, incarnation: Incarnation) -> bool {
        self.members.get(&incarnation).is_some_and(Member::is_up)
    }

    /// The cluster's nodes, each by its latest incarnation.
    pub(crate) fn nodes(&self) -> impl Iterator<Item = (Incarnation, &Member)> {
        self.members.iter().filter(|(_, member)| !member.retired).map(|(&incarnation, member)| (incarnation, member))
    }

    /// The latest incarnation of the process with this [`Profile::nonce`].
    pub(crate) fn incarnation_of(&self, nonce: u64) -> Option<Incarnation> {
        self.members.iter().rfind(|(_, member)| member.profile.nonce == nonce).map(|(&incarnation, _)| incarnation)
    }

    pub(super) fn note(&mut self, kind: &str, message: String) {
        self.push_event(Event { version: self.version, unix_ms: 0, kind: kind.into(), message });
    }

    pub(super) fn push_event(&mut self, event: Event) {
        if self.events.len() == MAX_EVENTS {
            self.events.remove(0);
        }
        self.events.push(event);
    }
}
