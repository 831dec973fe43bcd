//! The `midpoint` eviction policy.

use super::parts::Queues;
use super::{Container, Id, Policy, Residents};

const OLD: usize = 0;
const YOUNG: usize = 1;

/// Evicts as LRU does, except that new entries start three eighths of the way from the end, as in InnoDB.
#[derive(Default)]
pub(super) struct Midpoint(Queues<2>);

impl<R: Residents> Policy<R> for Midpoint {
    fn container(&mut self) -> &mut dyn Container<R> {
        &mut self.0
    }

    fn insert(&mut self, residents: &mut R, id: Id) {
        self.0.push(residents, id, OLD, 0);
    }

    fn touch(&mut self, residents: &mut R, id: Id) {
        self.0.requeue(residents, id, YOUNG, 0);
        self.0.demote_overflow(residents, YOUNG, residents.capacity().bytes / 8 * 5);
    }

    fn evict(&mut self, residents: &mut R) -> Option<Id> {
        self.0.pop_first(residents)
    }
}
