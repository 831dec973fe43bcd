//! Computes and applies the difference between two versions of the map.

use serde::{Deserialize, Serialize};

use crate::map::Event;
use crate::{Assignment, ClusterMap, Databases, Incarnation, Level, Member, Settings, Slots};

/// The difference between two versions of the map: a Raft log entry, and a stored format.
///
/// The log holds results rather than decisions, so nodes of different releases cannot apply it differently.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Update {
    /// The update applies to this version of the map and no other.
    base: u64,
    version: u64,
    hash_seed: Option<u64>,
    settings: Option<Settings>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    databases: Option<Databases>,
    /// The members that were added or changed. `None` removes the member.
    members: Vec<(Incarnation, Option<Member>)>,
    slots: Vec<(Slots, Assignment)>,
    events: Vec<Event>,
}

impl Update {
    /// Returns the difference, or `None` if only the version differs. New events are stamped with `unix_ms`.
    pub fn between(old: &ClusterMap, new: &ClusterMap, unix_ms: u64) -> Option<Self> {
        let changed = new.members.iter().filter(|&(incarnation, member)| old.members.get(incarnation) != Some(member));
        let removed = old.members.keys().filter(|incarnation| !new.members.contains_key(incarnation));
        let changed_slots =
            new.slots.zip(&old.slots).filter(|(_, new, old)| new != old).map(|(slots, new, _)| (slots, new));
        let added_slots = new.slots.within(old.slots.slot_count()..new.slots.slot_count());
        let events = new.events.iter().filter(|event| event.version > old.version);
        let update = Self {
            hash_seed: (new.hash_seed != old.hash_seed).then_some(new.hash_seed),
            settings: (new.settings != old.settings).then(|| new.settings.clone()),
            databases: (new.databases != old.databases).then(|| new.databases.clone()),
            members: changed
                .map(|(&incarnation, member)| (incarnation, Some(member.clone())))
                .chain(removed.map(|&incarnation| (incarnation, None)))
                .collect(),
            slots: changed_slots.chain(added_slots).map(|(slots, assignment)| (slots, assignment.clone())).collect(),
            events: events.map(|event| Event { unix_ms, ..event.clone() }).collect(),
            ..Self::default()
        };
        (update != Self::default()).then_some(Self { base: old.version, version: new.version, ..update })
    }

    /// Returns the cluster's feature level after this update, if the update changes the settings.
    pub fn level(&self) -> Option<Level> {
        self.settings.as_ref().map(|settings| settings.level)
    }

    /// Returns the updated map, or `None` if the update was made from another version.
    pub fn apply(&self, old: &ClusterMap) -> Option<ClusterMap> {
        if old.version != self.base {
            return None;
        }
        let mut map = ClusterMap {
            version: self.version,
            hash_seed: self.hash_seed.unwrap_or(old.hash_seed),
            settings: self.settings.as_ref().unwrap_or(&old.settings).clone(),
            databases: self.databases.as_ref().unwrap_or(&old.databases).clone(),
            members: old.members.clone(),
            slots: old.slots.patched(self.slots.iter().cloned()),
            events: old.events.clone(),
        };
        for (incarnation, member) in &self.members {
            match member {
                Some(member) => map.members.insert(*incarnation, member.clone()),
                None => map.members.remove(incarnation),
            };
        }
        self.events.iter().for_each(|event| map.push_event(event.clone()));
        Some(map)
    }
}

impl std::fmt::Display for Update {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "map version {}", self.version)
    }
}
