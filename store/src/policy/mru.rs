//! The `mru` eviction policy.

use super::parts::Queues;
use super::{Container, Id, Policy, Residents};

/// Evicts the most recently used entry, which suits a loop that is longer than the cache.
#[derive(Default)]
pub(super) struct Mru(Queues<1>);

impl<R: Residents> Policy<R> for Mru {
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
        let id = self.0.newest(0)?;
        self.0.remove(residents, id);
        Some(id)
    }
}
