//! The `car` eviction policy.

use super::parts::{Balance, FREQUENT, Queues};
use super::{Container, Id, MAX_STEPS, Policy, Residents};

const USED: u8 = 1;

/// CAR (Bansal and Modha, FAST 2004) is ARC with two clocks in place of its queues, so that a hit only sets a bit.
#[derive(Default)]
pub(super) struct Car {
    queues: Queues<2>,
    balance: Balance,
}

impl<R: Residents> Policy<R> for Car {
    fn container(&mut self) -> &mut dyn Container<R> {
        &mut self.queues
    }

    fn insert(&mut self, residents: &mut R, id: Id) {
        let side = self.balance.admit(residents, id, &self.queues);
        self.queues.push(residents, id, side, 0);
    }

    fn touch(&mut self, residents: &mut R, id: Id) {
        self.queues.update_note(residents, id, |_| USED);
    }

    fn evict(&mut self, residents: &mut R) -> Option<Id> {
        for _ in 0..MAX_STEPS {
            let side = self.balance.side_to_evict_from(&self.queues);
            match self.queues.pop(residents, side)? {
                (id, USED) => self.queues.push(residents, id, FREQUENT, 0),
                (id, _) => return Some(self.balance.leave_ghost(residents, id, side)),
            }
        }
        self.queues.pop_first(residents)
    }

    fn heap_bytes(&self) -> usize {
        self.balance.heap_bytes()
    }
}
