//! The `s3-fifo` eviction policy: S3-FIFO (Yang et al., SOSP 2023).
//!
//! New entries go through a small queue, a tenth of the bytes. Those that are hit twice there move to the main queue;
//! the rest are evicted and leave a ghost. An entry that comes back while its ghost lasts goes straight to the main
//! queue, where each hit, up to three, buys another trip.

use super::parts::{Ghosts, Queues};
use super::{Container, Id, MAX_STEPS, Policy, Residents};

const SMALL: usize = 0;
const MAIN: usize = 1;
const MAX_HITS: u8 = 3;
const HITS_TO_PROMOTE: u8 = 2;

/// An entry's note is its count of hits.
#[derive(Default)]
pub(super) struct S3Fifo {
    queues: Queues<2>,
    ghosts: Ghosts<()>,
}

impl S3Fifo {
    fn leave_ghost(&mut self, residents: &impl Residents, id: Id) -> Id {
        self.ghosts.add(residents.hash(id), ());
        id
    }
}

impl<R: Residents> Policy<R> for S3Fifo {
    fn container(&mut self) -> &mut dyn Container<R> {
        &mut self.queues
    }

    fn insert(&mut self, residents: &mut R, id: Id) {
        let is_main = match self.ghosts.capacity() {
            // While the cache first fills, what the small queue has no room for goes to the main one.
            0 => self.queues.bytes(SMALL) >= residents.capacity().percent(10).max(1),
            _ => self.ghosts.take(residents.hash(id)).is_some(),
        };
        self.queues.push(residents, id, if is_main { MAIN } else { SMALL }, 0);
    }

    fn adopt(&mut self, residents: &mut R, id: Id) {
        self.queues.push(residents, id, MAIN, 1);
    }

    fn touch(&mut self, residents: &mut R, id: Id) {
        self.queues.update_note(residents, id, |hits| (hits + 1).min(MAX_HITS));
    }

    fn evict(&mut self, residents: &mut R) -> Option<Id> {
        self.ghosts.set_capacity(self.queues.len() * 9 / 10);
        for _ in 0..MAX_STEPS {
            let small_bytes = (self.queues.bytes(SMALL) + self.queues.bytes(MAIN)) / 10;
            let is_short = self.queues.bytes(SMALL) + residents.capacity().mean_bytes() <= small_bytes;
            let queue = if is_short || self.queues.bytes(SMALL) == 0 { MAIN } else { SMALL };
            let (id, hits) = match (queue, self.queues.pop(residents, queue)?) {
                (SMALL, (id, ..HITS_TO_PROMOTE)) => return Some(self.leave_ghost(residents, id)),
                (SMALL, (id, _)) => (id, 0),
                (_, (id, 0)) => return Some(id),
                (_, (id, hits)) => (id, hits - 1),
            };
            self.queues.push(residents, id, MAIN, hits);
        }
        // The old entries are all hot, so the newest is the best guess. If that is wrong, its ghost limits the harm.
        let Some(id) = self.queues.newest(SMALL) else { return self.queues.pop_first(residents) };
        self.queues.remove(residents, id);
        Some(self.leave_ghost(residents, id))
    }

    fn heap_bytes(&self) -> usize {
        self.ghosts.heap_bytes()
    }
}
