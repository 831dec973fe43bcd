//! S3-FIFO (Yang et al., SOSP 2023).
//!
//! New entries go through a small queue, a tenth of the bytes. Those that are hit twice there move to the main queue;
//! the rest are evicted and leave a ghost. An entry that comes back while its ghost lasts goes straight to the main
//! queue, where each hit, up to three, buys another trip.

use super::ghosts::Ghosts;
use super::queue::Queue;
use super::{Id, Policy, Residents, Was};

const HITS: u8 = 0b011;
const IN_MAIN: u8 = 0b100;
const HITS_TO_PROMOTE: u8 = 2;
/// Bounds the work of one eviction, since a whole queue can be hot.
const MAX_REPRIEVES: usize = 256;

#[derive(Default)]
pub(super) struct S3Fifo {
    small: Queue,
    main: Queue,
    ghosts: Ghosts,
}

impl S3Fifo {
    fn queue_of(&mut self, residents: &mut dyn Residents, id: Id) -> &mut Queue {
        if *residents.state(id) & IN_MAIN == 0 { &mut self.small } else { &mut self.main }
    }

    fn leave_ghost(&mut self, residents: &dyn Residents, id: Id) -> Id {
        self.ghosts.set_capacity((self.small.len() + self.main.len()) * 9 / 10);
        self.ghosts.add(residents.hash(id));
        id
    }
}

impl Policy for S3Fifo {
    fn insert(&mut self, residents: &mut dyn Residents, id: Id) {
        let returning = !self.ghosts.is_empty() && self.ghosts.take(residents.hash(id));
        *residents.state(id) = if returning { IN_MAIN } else { 0 };
        if returning { &mut self.main } else { &mut self.small }.push(residents, id);
    }

    fn touch(&mut self, residents: &mut dyn Residents, id: Id) {
        let state = residents.state(id);
        if *state & HITS != HITS {
            *state += 1;
        }
    }

    fn moved(&mut self, residents: &mut dyn Residents, was: Was, id: Id) {
        self.queue_of(residents, id).moved(residents, was, id);
    }

    fn remove(&mut self, residents: &mut dyn Residents, id: Id) {
        self.queue_of(residents, id).remove(residents, id);
        if self.small.len() + self.main.len() == 0 {
            self.ghosts.set_capacity(0);
        }
    }

    fn evict(&mut self, residents: &mut dyn Residents) -> Option<Id> {
        for _ in 0..MAX_REPRIEVES {
            let from_small = self.small.bytes() * 9 > self.main.bytes();
            let id = if from_small { &mut self.small } else { &mut self.main }.pop(residents)?;
            let state = residents.state(id);
            *state = match (from_small, *state & HITS) {
                (true, ..HITS_TO_PROMOTE) => return Some(self.leave_ghost(residents, id)),
                (true, _) => IN_MAIN,
                (false, 0) => return Some(id),
                (false, hits) => IN_MAIN | (hits - 1),
            };
            self.main.push(residents, id);
        }
        // The old entries are hot, so the newcomer is the best guess, and its ghost limits the harm.
        let Some(id) = self.small.newest() else { return self.main.pop(residents) };
        self.small.remove(residents, id);
        Some(self.leave_ghost(residents, id))
    }

    fn heap_bytes(&self) -> usize {
        self.ghosts.heap_bytes()
    }
}
