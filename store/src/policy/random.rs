//! The `random` eviction policy.

use super::parts::Pool;
use super::{Container, Id, Policy, Residents};

/// Evicts an entry that is chosen at random.
#[derive(Default)]
pub(super) struct Random(Pool);

impl<R: Residents> Policy<R> for Random {
    fn container(&mut self) -> &mut dyn Container<R> {
        &mut self.0
    }

    fn insert(&mut self, residents: &mut R, id: Id) {
        self.0.add(residents, id, 0);
    }

    fn touch(&mut self, _: &mut R, _: Id) {}

    fn evict(&mut self, residents: &mut R) -> Option<Id> {
        let id = self.0.any(residents)?;
        self.0.remove(residents, id);
        Some(id)
    }

    fn heap_bytes(&self) -> usize {
        self.0.heap_bytes()
    }
}
