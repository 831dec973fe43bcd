//! The `arc` eviction policy.

use super::parts::{Balance, FREQUENT, Queues};
use super::{Container, Id, Policy, Residents};

/// ARC (Megiddo and Modha, FAST 2003) keeps two LRU queues, and moves bytes to the one whose evicted keys return.
#[derive(Default)]
pub(super) struct Arc {
    queues: Queues<2>,
    balance: Balance,
}

impl<R: Residents> Policy<R> for Arc {
    fn container(&mut self) -> &mut dyn Container<R> {
        &mut self.queues
    }

    fn insert(&mut self, residents: &mut R, id: Id) {
        let side = self.balance.admit(residents, id, &self.queues);
        self.queues.push(residents, id, side, 0);
    }

    fn touch(&mut self, residents: &mut R, id: Id) {
        self.queues.requeue(residents, id, FREQUENT, 0);
    }

    fn evict(&mut self, residents: &mut R) -> Option<Id> {
        let side = self.balance.side_to_evict_from(&self.queues);
        self.queues.pop(residents, side).map(|(id, _)| self.balance.leave_ghost(residents, id, side))
    }

    fn heap_bytes(&self) -> usize {
        self.balance.heap_bytes()
    }
}
