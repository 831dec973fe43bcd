//! The `mq` eviction policy: Multi-Queue (Zhou, Philbin and Li, USENIX 2001).
//!
//! An entry with about 2^n uses is in LRU queue n, and sinks one queue for each idle period that it goes unused. A
//! ghost remembers its queue. An entry has no room for an exact count, so a hit in queue n moves it up one time in 2^n.

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::parts::{Ghosts, Queues, TURNOVER, TurnoverClock};
use super::{Container, Id, Policy, Residents};

const LEVELS: usize = 8;
/// An entry's note is the time of its last move, in half turnovers, modulo this.
const STAMPS: u8 = 32;
/// An entry sinks after going unused for more than this many half turnovers.
const IDLE_PERIOD: u8 = 8;
const GHOSTS_PER_ENTRY: usize = 4;

pub(super) struct MultiQueue {
    queues: Queues<LEVELS>,
    ghosts: Ghosts<u8>,
    time: TurnoverClock,
    rng: SmallRng,
}

impl Default for MultiQueue {
    fn default() -> Self {
        Self {
            queues: Queues::default(),
            ghosts: Ghosts::default(),
            time: TurnoverClock::default(),
            rng: SmallRng::seed_from_u64(0),
        }
    }
}

impl MultiQueue {
    fn stamp(&self) -> u8 {
        (self.time.now() / (TURNOVER / 2)) as u8 % STAMPS
    }

    /// Counts a use of a key that was in this queue, or is new, and returns the queue for it now. Idle entries sink.
    fn count_use(&mut self, residents: &mut impl Residents, level: Option<usize>) -> usize {
        self.time.count_use(None, residents.capacity());
        for level in 1..LEVELS {
            let is_idle =
                |&id: &Id| self.stamp().wrapping_sub(self.queues.place(residents, id).1) % STAMPS > IDLE_PERIOD;
            if let Some(id) = self.queues.oldest(level).filter(is_idle) {
                self.queues.requeue(residents, id, level - 1, self.stamp());
            }
        }
        level.map_or(0, |level| (level + usize::from(self.rng.random_ratio(1, 1 << level))).min(LEVELS - 1))
    }
}

impl<R: Residents> Policy<R> for MultiQueue {
    fn container(&mut self) -> &mut dyn Container<R> {
        &mut self.queues
    }

    fn insert(&mut self, residents: &mut R, id: Id) {
        let remembered = self.ghosts.take(residents.hash(id)).map(usize::from);
        let level = self.count_use(residents, remembered);
        self.queues.push(residents, id, level, self.stamp());
    }

    fn touch(&mut self, residents: &mut R, id: Id) {
        let level = self.count_use(residents, Some(self.queues.place(residents, id).0));
        self.queues.requeue(residents, id, level, self.stamp());
    }

    fn evict(&mut self, residents: &mut R) -> Option<Id> {
        let id = self.queues.pop_first(residents)?;
        self.ghosts.set_capacity(GHOSTS_PER_ENTRY * residents.capacity().entries);
        self.ghosts.add(residents.hash(id), self.queues.place(residents, id).0 as u8);
        Some(id)
    }

    fn heap_bytes(&self) -> usize {
        self.ghosts.heap_bytes()
    }
}
