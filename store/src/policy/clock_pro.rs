//! The `clock-pro` eviction policy: CLOCK-Pro (Jiang, Chen and Zhang, USENIX 2005), with a fixed cold share of 5%.
//!
//! It is LIRS with clocks, so a hit only sets a bit. A cold key is in its *test period* until the hand of the hot clock
//! has gone round. If it is used in that period, as an entry or as a ghost, it becomes hot.

use super::parts::{Epochs, Ghosts, Queues};
use super::{Container, Id, MAX_STEPS, Policy, Residents};

const COLD: usize = 0;
const HOT: usize = 1;
const HOT_PERCENT: usize = 95;
/// The bit of an entry's note that a hit sets. The rest of the note is the stamp of the entry's last move.
const USED: u8 = 1 << 6;

#[derive(Default)]
pub(super) struct ClockPro {
    queues: Queues<2>,
    ghosts: Ghosts<u32>,
    epochs: Epochs,
}

impl ClockPro {
    /// Returns the stamp of the oldest hot entry, which is where the hot clock's hand points.
    fn hot_hand(&self, residents: &impl Residents) -> Option<u8> {
        self.queues.oldest(HOT).map(|id| self.queues.place(residents, id).1 & !USED)
    }

    fn is_on_test(&self, residents: &impl Residents, epoch: u32) -> bool {
        self.epochs.is_after(epoch, self.hot_hand(residents))
    }

    /// Queues an entry as hot or cold, and then demotes hot entries while they have more than their share.
    fn enter(&mut self, residents: &mut impl Residents, id: Id, is_hot: bool) {
        let capacity = residents.capacity();
        let hot_bytes = capacity.percent(HOT_PERCENT);
        let is_hot = is_hot || self.queues.bytes(HOT) + residents.bytes(id) <= hot_bytes;
        self.epochs.count_use(self.hot_hand(residents), capacity);
        self.queues.push(residents, id, if is_hot { HOT } else { COLD }, self.epochs.stamp());
        for _ in 0..MAX_STEPS {
            let Some(id) = self.queues.oldest(HOT).filter(|_| self.queues.bytes(HOT) > hot_bytes) else { break };
            match self.queues.place(residents, id).1 {
                stamp @ ..USED => self.queues.requeue(residents, id, COLD, stamp),
                _ => self.queues.requeue(residents, id, HOT, self.epochs.stamp()),
            }
        }
    }
}

impl<R: Residents> Policy<R> for ClockPro {
    fn container(&mut self) -> &mut dyn Container<R> {
        &mut self.queues
    }

    fn insert(&mut self, residents: &mut R, id: Id) {
        let is_hot = self.ghosts.take(residents.hash(id)).is_some_and(|epoch| self.is_on_test(residents, epoch));
        self.enter(residents, id, is_hot);
    }

    fn touch(&mut self, residents: &mut R, id: Id) {
        self.queues.update_note(residents, id, |note| note | USED);
    }

    fn evict(&mut self, residents: &mut R) -> Option<Id> {
        for _ in 0..MAX_STEPS {
            let Some((id, note)) = self.queues.pop(residents, COLD) else { break };
            let epoch = self.epochs.of(note & !USED);
            let is_on_test = self.is_on_test(residents, epoch);
            if note & USED != 0 {
                self.enter(residents, id, is_on_test);
                continue;
            }
            if is_on_test {
                self.ghosts.set_capacity(residents.capacity().entries);
                self.ghosts.add(residents.hash(id), epoch);
            }
            return Some(id);
        }
        self.queues.pop_first(residents)
    }

    fn heap_bytes(&self) -> usize {
        self.ghosts.heap_bytes()
    }
}
