//! The `fifo` eviction policy.

use super::parts::Queues;
use super::{Container, Id, Policy, Residents};

/// Evicts the entry that was inserted first.
#[derive(Default)]
pub(super) struct Fifo(Queues<1>);

impl<R: Residents> Policy<R> for Fifo {
    fn container(&mut self) -> &mut dyn Container<R> {
        &mut self.0
    }

    fn insert(&mut self, residents: &mut R, id: Id) {
        self.0.push(residents, id, 0, 0);
    }

    fn touch(&mut self, _: &mut R, _: Id) {}

    fn evict(&mut self, residents: &mut R) -> Option<Id> {
        self.0.pop_first(residents)
    }
}
