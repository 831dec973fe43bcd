//! The `w-tinylfu` eviction policy: W-TinyLFU (Einziger, Friedman and Manes, ACM ToS 2017).
//!
//! New entries go through an LRU window, 1% of the bytes. One that leaves it enters the main cache, a segmented LRU,
//! only if it is used more often than the entry that would make way.

use super::parts::{Frequencies, Queues};
use super::{Container, Id, MAX_STEPS, Policy, Residents};

const PROBATION: usize = 0;
const PROTECTED: usize = 1;
const WINDOW: usize = 2;
const PROTECTED_PERCENT: usize = 79;

#[derive(Default)]
pub(super) struct TinyLfu {
    queues: Queues<3>,
    frequencies: Frequencies,
}

impl<R: Residents> Policy<R> for TinyLfu {
    fn container(&mut self) -> &mut dyn Container<R> {
        &mut self.queues
    }

    fn insert(&mut self, residents: &mut R, id: Id) {
        let capacity = residents.capacity();
        self.frequencies.count(residents.hash(id), capacity.entries);
        self.queues.push(residents, id, WINDOW, 0);
        // Entries leave the window without a comparison of frequencies only while the main cache has room.
        let main_bytes = capacity.bytes.saturating_sub(window_bytes(residents));
        for _ in 0..MAX_STEPS {
            let used = self.queues.bytes(PROBATION) + self.queues.bytes(PROTECTED);
            let overflows = self.queues.bytes(WINDOW) > window_bytes(residents);
            let oldest = self.queues.oldest(WINDOW).filter(|&id| overflows && used + residents.bytes(id) <= main_bytes);
            let Some(id) = oldest else { break };
            self.queues.requeue(residents, id, PROBATION, 0);
        }
    }

    fn adopt(&mut self, residents: &mut R, id: Id) {
        self.queues.push(residents, id, PROBATION, 0);
        (0..3).for_each(|_| self.touch(residents, id));
    }

    fn touch(&mut self, residents: &mut R, id: Id) {
        // Hits in the window tend to come in bursts, which say little about the long run.
        if self.queues.place(residents, id).0 == WINDOW {
            return self.queues.requeue(residents, id, WINDOW, 0);
        }
        self.frequencies.count(residents.hash(id), residents.capacity().entries);
        self.queues.requeue(residents, id, PROTECTED, 0);
        self.queues.demote_overflow(residents, PROTECTED, residents.capacity().percent(PROTECTED_PERCENT));
    }

    fn evict(&mut self, residents: &mut R) -> Option<Id> {
        let candidate = self.queues.oldest(WINDOW).filter(|_| self.queues.bytes(WINDOW) >= window_bytes(residents));
        let incumbent = self.queues.oldest(PROBATION).or(self.queues.oldest(PROTECTED));
        let (Some(candidate), Some(incumbent)) = (candidate, incumbent) else {
            return self.queues.pop_first(residents);
        };
        let uses = |id: Id| self.frequencies.estimate(residents.hash(id));
        let loser = if uses(candidate) > uses(incumbent) { incumbent } else { candidate };
        self.queues.requeue(residents, candidate, PROBATION, 0);
        self.queues.remove(residents, loser);
        Some(loser)
    }

    fn heap_bytes(&self) -> usize {
        self.frequencies.heap_bytes()
    }
}

fn window_bytes(residents: &impl Residents) -> usize {
    residents.capacity().percent(1).max(residents.capacity().mean_bytes())
}
