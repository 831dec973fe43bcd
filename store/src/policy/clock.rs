//! The `clock` eviction policy.

use super::parts::Queues;
use super::{Container, Id, MAX_STEPS, Policy, Residents};

const USED: u8 = 1;

/// Evicts as FIFO does, but gives another pass through the queue to an entry that was used during its last pass.
#[derive(Default)]
pub(super) struct Clock(Queues<1>);

impl<R: Residents> Policy<R> for Clock {
    fn container(&mut self) -> &mut dyn Container<R> {
        &mut self.0
    }

    fn insert(&mut self, residents: &mut R, id: Id) {
        self.0.push(residents, id, 0, 0);
    }

    fn touch(&mut self, residents: &mut R, id: Id) {
        self.0.update_note(residents, id, |_| USED);
    }

    fn evict(&mut self, residents: &mut R) -> Option<Id> {
        for _ in 0..MAX_STEPS {
            match self.0.pop(residents, 0)? {
                (id, USED) => self.0.push(residents, id, 0, 0),
                (id, _) => return Some(id),
            }
        }
        self.0.pop_first(residents)
    }
}
