use super::parts::Queues;
use super::{Id, Policy, Residents, Roster};

/// Evicts the entry that came first.
#[derive(Default)]
pub(super) struct Fifo(Queues<1>);

impl<R: Residents> Policy<R> for Fifo {
    fn roster(&mut self) -> &mut dyn Roster<R> {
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
