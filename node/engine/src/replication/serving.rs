//! Tells a node that is starting or stopping whether its slots have reached the roles that the map gives them.

use ringcache_base::clock::Millis;
use ringcache_cluster::{Assignment, View};

use super::Replicator;
use crate::copies::Admission;

impl Replicator {
    /// Returns whether this node would serve every slot that the map has it lead.
    pub fn serves_its_slots(&self, view: &View, now: Millis) -> bool {
        let led = view.map.slots.iter().filter(|(_, assignment)| assignment.primary == view.me);
        led.flat_map(|(slots, _)| slots).all(|slot| matches!(self.admission(slot, now), Admission::Run { .. }))
    }

    /// Returns whether each slot that this node holds has a new primary at work, and an in-sync copy on a node that is
    /// staying.
    pub fn has_handed_over(&self, view: &View, now: Millis) -> bool {
        let is_safe = |slot: u16, assignment: &Assignment| {
            self.admission(slot, now) == Admission::Following { epoch: assignment.epoch }
                && assignment.in_sync().any(|copy| view.map.member(copy).is_staying())
        };
        let mut held = view.map.slots.iter().filter(|(_, assignment)| assignment.is_in_sync(view.me));
        held.all(|(mut slots, assignment)| slots.all(|slot| is_safe(slot, assignment)))
    }

    fn admission(&self, slot: u16, now: Millis) -> Admission {
        self.keyspace.lock_slot(slot).sink.admit(slot, false, now)
    }
}
