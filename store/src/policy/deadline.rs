//! The `deadline` eviction policy, which Redis calls `volatile-ttl` when it is limited to keys with a TTL.

use super::parts::{MARKS, Pool, TurnoverClock};
use super::{Container, Id, Policy, Residents};

/// Evicts the entry of a sample that expires first, or the least recently used if none of them expires.
#[derive(Default)]
pub(super) struct Deadline {
    pool: Pool,
    time: TurnoverClock,
}

impl<R: Residents> Policy<R> for Deadline {
    fn container(&mut self) -> &mut dyn Container<R> {
        &mut self.pool
    }

    fn insert(&mut self, residents: &mut R, id: Id) {
        self.time.count_use(None, residents.capacity());
        self.pool.add(residents, id, self.time.now());
    }

    fn touch(&mut self, residents: &mut R, id: Id) {
        residents.set_link(id, MARKS, self.time.now());
    }

    fn evict(&mut self, residents: &mut R) -> Option<Id> {
        let candidates = self.pool.candidates(residents);
        let first_ms = candidates.iter().filter_map(|&id| residents.deadline_ms(id)).min();
        self.pool.take_worst(residents, &candidates, |residents, id| match (first_ms, residents.deadline_ms(id)) {
            (Some(first_ms), Some(deadline_ms)) => (deadline_ms - first_ms) as f32,
            (Some(_), None) => f32::MAX,
            (None, _) => -(self.time.age(residents.link(id, MARKS)) as f32),
        })
    }

    fn heap_bytes(&self) -> usize {
        self.pool.heap_bytes()
    }
}
