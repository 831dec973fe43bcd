//! The `lfu` eviction policy.

use super::parts::Queues;
use super::{Container, Id, Policy, Residents};

const COUNTS: usize = 256;

/// Evicts the entry with the fewest hits, counted up to 255, and of those the least recently used.
#[derive(Default)]
pub(super) struct Lfu(Queues<COUNTS>);

impl<R: Residents> Policy<R> for Lfu {
    fn container(&mut self) -> &mut dyn Container<R> {
        &mut self.0
    }

    fn insert(&mut self, residents: &mut R, id: Id) {
        self.0.push(residents, id, 0, 0);
    }

    fn touch(&mut self, residents: &mut R, id: Id) {
        let (hits, _) = self.0.place(residents, id);
        self.0.requeue(residents, id, (hits + 1).min(COUNTS - 1), 0);
    }

    fn evict(&mut self, residents: &mut R) -> Option<Id> {
        self.0.pop_first(residents)
    }
}
