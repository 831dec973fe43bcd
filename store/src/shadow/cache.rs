//! One shadow: a cache that runs an eviction policy on keys' hashes and sizes, and holds no values.

use std::num::NonZeroU64;

use hashbrown::HashTable;

use super::{EntrySummary, Event};
use crate::Eviction;
use crate::policy::{Capacity, Id, Previous, Residents, Tracked, Tracker};

pub(super) struct Shadow {
    pub(super) records: Records,
    pub(super) tracker: Tracker<Records>,
    ids: HashTable<Id>,
    /// The ids of the records that are free for reuse.
    unused: Vec<Id>,
    room_bytes: usize,
    pub(super) has_evicted: bool,
}

/// A shadow's entries, in the form in which its policy sees them.
#[derive(Default)]
pub(super) struct Records {
    all: Vec<Record>,
    capacity: Capacity,
}

#[derive(Clone, Copy, Default)]
struct Record {
    hash: u64,
    deadline_ms: Option<NonZeroU64>,
    bytes: u32,
    links: [u32; 2],
    state: u8,
    owner: u8,
}

impl Shadow {
    pub(super) fn new(eviction: Eviction) -> Self {
        Self {
            records: Records::default(),
            tracker: Tracker::new(eviction),
            ids: HashTable::new(),
            unused: Vec::new(),
            room_bytes: 0,
            has_evicted: false,
        }
    }

    pub(super) fn heap_bytes(&self) -> usize {
        let lists = self.records.all.capacity() * size_of::<Record>() + self.unused.capacity() * size_of::<Id>();
        lists + self.ids.allocation_size() + self.tracker.heap_bytes()
    }

    pub(super) fn set_room(&mut self, bytes: usize) {
        self.room_bytes = bytes;
        self.tracker.set_room(&mut self.records, bytes);
    }

    /// Does what this cache's own clients would have done, and returns whether it had the key.
    ///
    /// Those clients would have filled it after its own misses, not the real cache's. So a real hit inserts a key that
    /// the shadow lacks, and a real fill of a key that the shadow has does not count as a use.
    #[inline]
    pub(super) fn observe(&mut self, hash: u64, event: Event, now_ms: u64) -> bool {
        let mut found = self.ids.find(spread(hash), |&id| self.records.hash(id) == hash).copied();
        let is_over = |id: Id| event == Event::Delete || self.records.deadline_ms(id).is_some_and(|ms| ms <= now_ms);
        if let Some(id) = found.take_if(|&mut id| is_over(id)) {
            self.tracker.untrack(&mut self.records, id);
            self.forget(id);
        }
        if let Some(id) = found.filter(|_| !matches!(event, Event::Write { is_new: true, .. })) {
            self.tracker.touch(&mut self.records, id);
        }
        match (event, found) {
            (Event::Hit(entry) | Event::Write { entry, .. }, Some(id)) => self.update(id, entry),
            (Event::Hit(entry) | Event::Write { entry, .. }, None) => self.insert(hash, entry),
            (Event::Miss | Event::Delete, _) => {}
        }
        found.is_some()
    }

    pub(super) fn bytes_of(&self, hash: u64) -> Option<usize> {
        self.ids.find(spread(hash), |&id| self.records.hash(id) == hash).map(|&id| self.records.bytes(id))
    }

    fn insert(&mut self, hash: u64, entry: EntrySummary) {
        if entry.bytes > self.room_bytes || !self.make_room(entry.bytes) {
            return;
        }
        let id = self.unused.pop().unwrap_or_else(|| {
            self.records.all.push(Record::default());
            self.records.all.len() as Id - 1
        });
        self.records.all[id as usize] = Record { hash, ..Record::default() }.with(entry);
        self.ids.insert_unique(spread(hash), id, |&id| spread(self.records.hash(id)));
        self.tracker.track(&mut self.records, id);
    }

    #[inline]
    fn update(&mut self, id: Id, entry: EntrySummary) {
        let record = &mut self.records.all[id as usize];
        let before = std::mem::replace(record, record.with(entry));
        if (before.bytes, before.deadline_ms) != (record.bytes, record.deadline_ms) {
            self.tracker.moved(&mut self.records, Previous { id, bytes: before.bytes as usize }, id);
            self.tracker.track(&mut self.records, id);
            self.make_room(0);
        }
    }

    /// Evicts until this many more bytes fit. Returns false if the policy has nothing left to evict.
    fn make_room(&mut self, bytes: usize) -> bool {
        while self.tracker.tracked_bytes() + bytes > self.room_bytes {
            self.has_evicted = true;
            let Some(id) = self.tracker.victim(&mut self.records) else { return false };
            self.forget(id);
        }
        true
    }

    fn forget(&mut self, id: Id) {
        if let Ok(entry) = self.ids.find_entry(spread(self.records.hash(id)), |&other| other == id) {
            entry.remove();
        }
        self.unused.push(id);
    }
}

/// Mixes a hash for the table, because sampled hashes have zeros in bits that a large table would use.
#[inline]
fn spread(hash: u64) -> u64 {
    hash ^ hash >> 32
}

impl Record {
    fn with(self, EntrySummary { bytes, deadline_ms }: EntrySummary) -> Self {
        let bytes = bytes.clamp(1, u32::MAX as usize) as u32;
        Self { bytes, deadline_ms: deadline_ms.and_then(NonZeroU64::new), ..self }
    }
}

impl Residents for Records {
    fn capacity(&self) -> Capacity {
        self.capacity
    }

    fn bytes(&self, id: Id) -> usize {
        self.all[id as usize].bytes as usize
    }

    fn hash(&self, id: Id) -> u64 {
        self.all[id as usize].hash
    }

    fn deadline_ms(&self, id: Id) -> Option<u64> {
        self.all[id as usize].deadline_ms.map(u64::from)
    }

    fn state(&self, id: Id) -> u8 {
        self.all[id as usize].state
    }

    fn set_state(&mut self, id: Id, state: u8) {
        self.all[id as usize].state = state;
    }

    fn link(&self, id: Id, link: usize) -> u32 {
        self.all[id as usize].links[link]
    }

    fn set_link(&mut self, id: Id, link: usize, to: u32) {
        self.all[id as usize].links[link] = to;
    }
}

impl Tracked for Records {
    fn owner(&self, id: Id) -> u8 {
        self.all[id as usize].owner
    }

    fn set_owner(&mut self, id: Id, owner: u8) {
        self.all[id as usize].owner = owner;
    }

    fn is_pinned(&self, _: Id) -> bool {
        false
    }

    fn set_capacity(&mut self, capacity: Capacity) {
        self.capacity = capacity;
    }
}
