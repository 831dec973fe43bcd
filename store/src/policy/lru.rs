//! The `lru` eviction policy.

use super::parts::Queues;
use super::{Container, Id, Policy, Residents};

/// Evicts the least recently used entry.
#[derive(Default)]
pub(super) struct Lru(Queues<1>);

impl<R: Residents> Policy<R> for Lru {
    fn container(&mut self) -> &mut dyn Container<R> {
        &mut self.0
    }

    fn insert(&mut self, residents: &mut R, id: Id) {
        self.0.push(residents, id, 0, 0);
    }

    fn touch(&mut self, residents: &mut R, id: Id) {
        self.0.requeue(residents, id, 0, 0);
    }

    fn evict(&mut self, residents: &mut R) -> Option<Id> {
        self.0.pop_first(residents)
    }
}
