//! Splits the cache, for ARC and CAR, between entries that were used once and entries that were used again.
//!
//! Each side has a list of ghosts. A key that returns while it is on a side's list shows that the side was too small.

use super::{GhostLists, Queues};
use crate::policy::{Id, Residents};

const RECENT: usize = 0;
pub(crate) const FREQUENT: usize = 1;

#[derive(Default)]
pub(crate) struct Balance {
    /// The bytes that the recent side should have.
    target_bytes: usize,
    ghosts: GhostLists,
}

impl Balance {
    pub(crate) fn heap_bytes(&self) -> usize {
        self.ghosts.heap_bytes()
    }

    /// Returns the side that a new entry joins, and shifts the target if the key was a ghost.
    pub(crate) fn admit(&mut self, residents: &impl Residents, id: Id, queues: &Queues<2>) -> usize {
        let capacity = residents.capacity();
        if let Some(side) = self.ghosts.take(residents.hash(id)) {
            let (own, other) = (self.ghosts.len(side) + 1, self.ghosts.len(1 - side));
            let step = residents.bytes(id) * other.max(own) / own;
            self.target_bytes = match side {
                RECENT => (self.target_bytes + step).min(capacity.bytes),
                _ => self.target_bytes.saturating_sub(step),
            };
            return FREQUENT;
        }
        let recent = queues.bytes(RECENT) / capacity.mean_bytes() + 1;
        self.ghosts.shorten(RECENT, capacity.entries.saturating_sub(recent));
        self.ghosts.shorten(FREQUENT, capacity.entries.saturating_sub(self.ghosts.len(RECENT)));
        RECENT
    }

    /// Returns the side that has more than its share, and so should give up an entry.
    pub(crate) fn side_to_evict_from(&self, queues: &Queues<2>) -> usize {
        if queues.bytes(RECENT) > self.target_bytes || queues.bytes(FREQUENT) == 0 { RECENT } else { FREQUENT }
    }

    pub(crate) fn leave_ghost(&mut self, residents: &impl Residents, id: Id, side: usize) -> Id {
        self.ghosts.add(residents.hash(id), side, residents.capacity().entries);
        id
    }
}
