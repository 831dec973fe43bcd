//! The `2q` eviction policy: 2Q (Johnson and Shasha, VLDB 1994).
//!
//! New entries go through a FIFO, a quarter of the bytes, and leave a ghost. Only one that comes back while its ghost
//! lasts enters the main LRU.

use super::parts::{GhostLists, Queues};
use super::{Container, Id, Policy, Residents};

const MAIN: usize = 0;
const INCOMING: usize = 1;

#[derive(Default)]
pub(super) struct TwoQ {
    queues: Queues<2>,
    ghosts: GhostLists,
}

impl<R: Residents> Policy<R> for TwoQ {
    fn container(&mut self) -> &mut dyn Container<R> {
        &mut self.queues
    }

    fn insert(&mut self, residents: &mut R, id: Id) {
        let queue = if self.ghosts.take(residents.hash(id)).is_some() { MAIN } else { INCOMING };
        self.ghosts.shorten(0, residents.capacity().entries / 2);
        self.queues.push(residents, id, queue, 0);
    }

    fn adopt(&mut self, residents: &mut R, id: Id) {
        self.queues.push(residents, id, MAIN, 0);
    }

    fn touch(&mut self, residents: &mut R, id: Id) {
        if self.queues.place(residents, id).0 == MAIN {
            self.queues.requeue(residents, id, MAIN, 0);
        }
    }

    fn evict(&mut self, residents: &mut R) -> Option<Id> {
        if self.queues.bytes(INCOMING) * 3 <= self.queues.bytes(MAIN) {
            return self.queues.pop_first(residents);
        }
        let (id, _) = self.queues.pop(residents, INCOMING)?;
        self.ghosts.add(residents.hash(id), 0, residents.capacity().entries / 2);
        Some(id)
    }

    fn heap_bytes(&self) -> usize {
        self.ghosts.heap_bytes()
    }
}
