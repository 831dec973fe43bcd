//! The eviction policies, and the interface that they all implement.
//!
//! A policy decides what is evicted next, but never when, since the node owns the memory budget. It keeps no copy of
//! what an entry already holds. Each entry has nine bytes for the policy's use, a *state* and two *links*, so a hit
//! costs no further cache miss.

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

/// Identifies an entry until it moves. It is never `Id::MAX`.
pub(crate) type Id = u32;

/// Bounds the entries that one call may pass over or move, since a whole queue can be hot.
const MAX_STEPS: usize = 256;

/// An entry's id and size before a change.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Previous {
    pub(crate) id: Id,
    pub(crate) bytes: usize,
}

/// What a policy can expect to hold once the cache is full. It is an estimate, and changes over time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Capacity {
    pub(crate) bytes: usize,
    /// The number of entries, which is at least one.
    pub(crate) entries: usize,
}

impl Default for Capacity {
    fn default() -> Self {
        Self { bytes: 0, entries: 1 }
    }
}

impl Capacity {
    /// Returns this share of the bytes, rounded to whole entries of the mean size.
    fn percent(self, percent: usize) -> usize {
        self.entries * percent / 100 * self.mean_bytes()
    }

    pub(crate) fn mean_bytes(self) -> usize {
        (self.bytes / self.entries).max(1)
    }
}

/// The entries in the cache as a policy sees them, with the state and the two links that it owns in each.
pub(crate) trait Residents: 'static {
    fn capacity(&self) -> Capacity;
    fn bytes(&self, id: Id) -> usize;
    fn hash(&self, id: Id) -> u64;
    fn deadline_ms(&self, id: Id) -> Option<u64>;
    fn state(&self, id: Id) -> u8;
    fn set_state(&mut self, id: Id, state: u8);
    fn link(&self, id: Id, link: usize) -> u32;
    fn set_link(&mut self, id: Id, link: usize, to: u32);
    /// Starts loading the entry's header, state and links.
    fn prefetch(&self, _id: Id) {}
}

/// The structure in which a policy keeps its entries: queues, or a pool.
pub(crate) trait Container<R> {
    /// Notes that an entry has a new id, a new size or both. Its state and links have moved with it.
    fn moved(&mut self, residents: &mut R, previous: Previous, id: Id);
    fn remove(&mut self, residents: &mut R, id: Id);
}

/// An algorithm that chooses which entry to evict.
pub(crate) trait Policy<R>: Send {
    fn container(&mut self) -> &mut dyn Container<R>;
    /// Starts tracking an entry, whose state and links hold arbitrary values.
    fn insert(&mut self, residents: &mut R, id: Id);
    /// Counts a use of an entry.
    fn touch(&mut self, residents: &mut R, id: Id);
    /// Chooses an entry to evict and stops tracking it. Returns `None` only if the policy tracks nothing.
    fn evict(&mut self, residents: &mut R) -> Option<Id>;

    /// Starts loading what the policy will read if a key with this hash is inserted.
    fn prefetch_for_insert(&self, _hash: u64) {}

    /// Stops tracking an entry that the policy did not choose to evict.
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

/// Ranks single elements of collections. They have no room for a policy's bytes, so it knows them only by hash.
pub(crate) trait ElementPolicy<R> {
    fn touch(&mut self, residents: &R, hash: u64);
    /// Returns the index of the element to evict, among these hashes and sizes. Unless `must` is true, it returns
    /// `None` if a whole entry should be evicted first.
    fn choose(&mut self, residents: &mut R, elements: &[(u64, usize)], must: bool) -> Option<usize>;
}
