//! The `decay` eviction policy, which is LFU with counts that fade.

use super::parts::{DecayedCounts, MARKS, Pool};
use super::{Container, Id, Policy, Residents};

/// Evicts the entry of a sample that has the lowest count of uses, where old uses count for less.
#[derive(Default)]
pub(super) struct Decay {
    pool: Pool,
    counts: DecayedCounts,
}

impl<R: Residents> Policy<R> for Decay {
    fn container(&mut self) -> &mut dyn Container<R> {
        &mut self.pool
    }

    fn insert(&mut self, residents: &mut R, id: Id) {
        self.pool.add(residents, id, self.counts.count_use(None, residents.capacity()));
    }

    fn touch(&mut self, residents: &mut R, id: Id) {
        residents.set_link(id, MARKS, self.counts.count_use(Some(residents.link(id, MARKS)), residents.capacity()));
    }

    fn evict(&mut self, residents: &mut R) -> Option<Id> {
        let candidates = self.pool.candidates(residents);
        self.pool.take_worst(residents, &candidates, |residents, id| self.counts.log_count(residents.link(id, MARKS)))
    }

    fn heap_bytes(&self) -> usize {
        self.pool.heap_bytes()
    }
}
