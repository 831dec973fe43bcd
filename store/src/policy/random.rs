use super::parts::Pool;
use super::{Id, Policy, Residents, Roster};

/// Evicts any entry.
#[derive(Default)]
pub(super) struct Random(Pool);

impl<R: Residents> Policy<R> for Random {
    fn roster(&mut self) -> &mut dyn Roster<R> {
        &mut self.0
    }

    fn insert(&mut self, residents: &mut R, id: Id) {
        self.0.add(residents, id, 0);
    }

    fn touch(&mut self, _: &mut R, _: Id) {}

    fn evict(&mut self, residents: &mut R) -> Option<Id> {
        self.0.any(residents).inspect(|&id| self.0.remove(residents, id))
    }

    fn heap_bytes(&self) -> usize {
        self.0.heap_bytes()
    }
}
