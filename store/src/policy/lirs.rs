//! The `lirs` eviction policy: LIRS (Jiang and Zhang, SIGMETRICS 2002).
//!
//! Hot entries have 99% of the bytes. A cold key, resident or a ghost, takes the place of the oldest hot entry if it is
//! used twice within that entry's age.

use super::parts::{Epochs, Ghosts, Queues};
use super::{Container, Id, MAX_STEPS, Policy, Residents};

const COLD: usize = 0;
const HOT: usize = 1;

/// An entry's note is the stamp of its last use, and a ghost's note is the whole epoch of that use.
#[derive(Default)]
pub(super) struct Lirs {
    queues: Queues<2>,
    ghosts: Ghosts<u32>,
    epochs: Epochs,
}

impl Lirs {
    fn oldest_stamp(&self, residents: &impl Residents) -> Option<u8> {
        self.queues.oldest(HOT).map(|id| self.queues.place(residents, id).1)
    }

    fn is_recent(&self, residents: &impl Residents, epoch: u32) -> bool {
        self.epochs.is_after(epoch, self.oldest_stamp(residents))
    }

    /// Queues an entry as hot or cold, and then demotes hot entries while they have more than their share.
    fn enter(&mut self, residents: &mut impl Residents, id: Id, is_hot: bool) {
        let capacity = residents.capacity();
        let hot_bytes = capacity.bytes.saturating_sub(capacity.percent(1).max(capacity.mean_bytes()));
        let is_hot = is_hot || self.queues.bytes(HOT) + residents.bytes(id) <= hot_bytes;
        self.epochs.count_use(self.oldest_stamp(residents), capacity);
        self.queues.push(residents, id, if is_hot { HOT } else { COLD }, self.epochs.stamp());
        for _ in 0..MAX_STEPS {
            let Some(id) = self.queues.oldest(HOT).filter(|_| self.queues.bytes(HOT) > hot_bytes) else { break };
            self.queues.requeue(residents, id, COLD, self.queues.place(residents, id).1);
        }
    }
}

impl<R: Residents> Policy<R> for Lirs {
    fn container(&mut self) -> &mut dyn Container<R> {
        &mut self.queues
    }

    fn insert(&mut self, residents: &mut R, id: Id) {
        let is_hot = self.ghosts.take(residents.hash(id)).is_some_and(|epoch| self.is_recent(residents, epoch));
        self.enter(residents, id, is_hot);
    }

    fn touch(&mut self, residents: &mut R, id: Id) {
        let (queue, stamp) = self.queues.place(residents, id);
        self.queues.remove(residents, id);
        self.enter(residents, id, queue == HOT || self.is_recent(residents, self.epochs.of(stamp)));
    }

    fn evict(&mut self, residents: &mut R) -> Option<Id> {
        let id = self.queues.pop_first(residents)?;
        let epoch = self.epochs.of(self.queues.place(residents, id).1);
        if self.is_recent(residents, epoch) {
            self.ghosts.set_capacity(residents.capacity().entries);
            self.ghosts.add(residents.hash(id), epoch);
        }
        Some(id)
    }

    fn heap_bytes(&self) -> usize {
        self.ghosts.heap_bytes()
    }
}
