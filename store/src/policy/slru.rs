//! The `slru` eviction policy.

use super::parts::Queues;
use super::{Container, Id, Policy, Residents};

const SEGMENTS: usize = 4;

/// Segmented LRU has four equal segments. A hit moves an entry up one, and what overflows a segment moves down.
#[derive(Default)]
pub(super) struct Slru(Queues<SEGMENTS>);

impl<R: Residents> Policy<R> for Slru {
    fn container(&mut self) -> &mut dyn Container<R> {
        &mut self.0
    }

    fn insert(&mut self, residents: &mut R, id: Id) {
        let has_room = |&segment: &usize| self.0.bytes(segment) + residents.bytes(id) <= segment_bytes(residents);
        let segment = (0..SEGMENTS).find(has_room).unwrap_or(0);
        self.0.push(residents, id, segment, 0);
    }

    fn touch(&mut self, residents: &mut R, id: Id) {
        let higher = (self.0.place(residents, id).0 + 1).min(SEGMENTS - 1);
        self.0.requeue(residents, id, higher, 0);
        (1..=higher).rev().for_each(|segment| self.0.demote_overflow(residents, segment, segment_bytes(residents)));
    }

    fn evict(&mut self, residents: &mut R) -> Option<Id> {
        self.0.pop_first(residents)
    }
}

fn segment_bytes(residents: &impl Residents) -> usize {
    residents.capacity().bytes / SEGMENTS
}
