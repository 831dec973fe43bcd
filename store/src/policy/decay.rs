use super::parts::{Heat, MARKS, Pool};
use super::{Id, Policy, Residents, Roster};

/// Evicts the entry of a sample that has the lowest count of uses, where old uses count for less.
#[derive(Default)]
pub(super) struct Decay {
    pool: Pool,
    heat: Heat,
}

impl<R: Residents> Policy<R> for Decay {
    fn roster(&mut self) -> &mut dyn Roster<R> {
        &mut self.pool
    }

    fn insert(&mut self, residents: &mut R, id: Id) {
        self.pool.add(residents, id, self.heat.used(None, residents.capacity()));
    }

    fn touch(&mut self, residents: &mut R, id: Id) {
        residents.set_link(id, MARKS, self.heat.used(Some(residents.link(id, MARKS)), residents.capacity()));
    }

    fn evict(&mut self, residents: &mut R) -> Option<Id> {
        let candidates = self.pool.candidates(residents);
        self.pool.take_worst(residents, &candidates, |residents, id| self.heat.log_count(residents.link(id, MARKS)))
    }

    fn heap_bytes(&self) -> usize {
        self.pool.heap_bytes()
    }
}
