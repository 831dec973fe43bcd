use super::queue::Queue;
use super::{Id, Policy, Residents, Was};

/// Evicts the least recently used entry.
#[derive(Default)]
pub(super) struct Lru {
    queue: Queue,
}

impl Policy for Lru {
    fn insert(&mut self, residents: &mut dyn Residents, id: Id) {
        self.queue.push(residents, id);
    }

    fn touch(&mut self, residents: &mut dyn Residents, id: Id) {
        self.queue.remove(residents, id);
        self.queue.push(residents, id);
    }

    fn moved(&mut self, residents: &mut dyn Residents, was: Was, id: Id) {
        self.queue.moved(residents, was, id);
    }

    fn remove(&mut self, residents: &mut dyn Residents, id: Id) {
        self.queue.remove(residents, id);
    }

    fn evict(&mut self, residents: &mut dyn Residents) -> Option<Id> {
        self.queue.pop(residents)
    }
}
