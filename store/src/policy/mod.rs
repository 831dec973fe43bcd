//! Eviction policies, behind one interface.
//!
//! A policy decides what goes next, and never when: the memory budget is the node's. It keeps no copy of what an entry
//! already knows, and has nine bytes inside each entry for its own use, so a hit costs no further cache miss.

mod arc;
mod car;
mod catalog;
mod clock;
mod clock_pro;
mod deadline;
mod decay;
mod fifo;
mod learned;
mod lfu;
mod lirs;
mod lru;
mod midpoint;
mod mq;
mod mru;
mod parts;
mod random;
mod s3_fifo;
mod score;
mod slru;
mod tiny_lfu;
mod tracker;
mod two_q;

pub use self::catalog::Eviction;
pub(crate) use self::parts::Ghosts;
pub(crate) use self::tracker::{Tracked, Tracker};

/// Names an entry until it moves. Never `Id::MAX`.
pub(crate) type Id = u32;

/// Bounds the entries that one call may pass over or move, since a whole queue can be hot.
const MAX_STEPS: usize = 256;

/// An entry's id and size before a change.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Previous {
    pub(crate) id: Id,
    pub(crate) bytes: usize,
}

/// What a policy can expect to hold once the cache is full. An estimate, which drifts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Capacity {
    pub(crate) bytes: usize,
    /// At least one.
    pub(crate) entries: usize,
}

impl Default for Capacity {
    fn default() -> Self {
        Self { bytes: 0, entries: 1 }
    }
}

impl Capacity {
    /// This share of the bytes, in whole entries of the mean size.
    fn percent(self, percent: usize) -> usize {
        self.entries * percent / 100 * self.mean_bytes()
    }

    pub(crate) fn mean_bytes(self) -> usize {
        (self.bytes / self.entries).max(1)
    }
}

/// What a policy can see of the entries, and the state and two links that it owns in each.
pub(crate) trait Residents: 'static {
    fn capacity(&self) -> Capacity;
    fn bytes(&self, id: Id) -> usize;
    fn hash(&self, id: Id) -> u64;
    fn deadline_ms(&self, id: Id) -> Option<u64>;
    fn state(&self, id: Id) -> u8;
    fn set_state(&mut self, id: Id, state: u8);
    fn link(&self, id: Id, link: usize) -> u32;
    fn set_link(&mut self, id: Id, link: usize, to: u32);
    /// Starts loading all of the above.
    fn prefetch(&self, _id: Id) {}
}

/// Where a policy keeps its entries.
pub(crate) trait Container<R> {
    /// The entry has a new id, a new size or both. Its state and links came with it.
    fn moved(&mut self, residents: &mut R, previous: Previous, id: Id);
    fn remove(&mut self, residents: &mut R, id: Id);
}

pub(crate) trait Policy<R>: Send {
    fn container(&mut self) -> &mut dyn Container<R>;
    /// Starts tracking an entry, whose state and links hold rubbish.
    fn insert(&mut self, residents: &mut R, id: Id);
    /// The entry was used.
    fn touch(&mut self, residents: &mut R, id: Id);
    /// Chooses an entry to evict and stops tracking it. `None` only if it tracks nothing.
    fn evict(&mut self, residents: &mut R) -> Option<Id>;

    /// Starts loading what it will look at if a key with this hash is inserted.
    fn prefetch_for_insert(&self, _hash: u64) {}

    /// Stops tracking an entry that it did not choose.
    fn remove(&mut self, residents: &mut R, id: Id) {
        self.container().remove(residents, id);
    }

    /// Starts tracking an entry that another policy thought worth keeping.
    fn adopt(&mut self, residents: &mut R, id: Id) {
        self.insert(residents, id);
        (0..2).for_each(|_| self.touch(residents, id));
    }

    /// The memory that the policy holds outside the entries.
    fn heap_bytes(&self) -> usize {
        0
    }

    /// The part of the policy that ranks single elements of collections, if it has one.
    fn elements(&mut self) -> Option<&mut dyn ElementPolicy<R>> {
        None
    }
}

/// Elements have no room for a policy's marks, so it knows them only by hash.
pub(crate) trait ElementPolicy<R> {
    fn touch(&mut self, residents: &R, hash: u64);
    /// Which of these elements, each a hash and a size, should go. Unless one `must`, none if a whole entry should go first.
    fn choose(&mut self, residents: &mut R, elements: &[(u64, usize)], must: bool) -> Option<usize>;
}
