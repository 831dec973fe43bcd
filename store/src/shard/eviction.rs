//! Evicts entries and elements, switches between policies, and feeds the probes that compare them.

use rand::RngExt;

use super::Shard;
use crate::memory::Handle;
use crate::policy::Residents;
use crate::shadow::{EntrySummary, Event};
use crate::{Cause, ChangeSink, ElementId, Eviction, Key, RecordedRequest, Standings};

/// One step of upkeep passes this many entries from an old policy to the new.
const HANDOVERS_PER_STEP: usize = 128;
/// A few large collections in a shard that is mostly empty would put every request through the shadows. So until it is
/// a quarter full, the sample is chosen as if its entries were no larger than this.
const MAX_EARLY_MEAN_BYTES: usize = 8 << 10;
/// Just after a change to a volatile policy, a write sweeps at most this many steps to find a key with a deadline.
const MAX_SWEEPS: usize = 32;
/// Single elements are evicted from at most this many collections: the most recently used of those that opt in.
const MAX_ELEMENT_EVICTION_KEYS: usize = 32;
const ELEMENT_SAMPLES: usize = 8;
/// What an element takes beyond its name and value, roughly.
const ELEMENT_OVERHEAD_BYTES: usize = 12;

/// A copy of a key, which stays valid when its entry moves or is removed.
#[derive(PartialEq)]
pub(super) struct OwnedKey {
    hash: u64,
    slot: u16,
    db: u8,
    bytes: Box<[u8]>,
}

impl<S: ChangeSink> Shard<S> {
    /// Changes the policy without losing data. [`upkeep`](Self::upkeep) carries the change out.
    pub fn set_eviction(&mut self, eviction: Eviction) {
        self.wanted_eviction = eviction;
        self.probes.set_tuning(eviction == Eviction::AUTO, self.stats);
        self.switch_policy();
    }

    /// Returns the policy that is in charge. Under `auto`, that is one of its candidates.
    pub fn eviction(&self) -> Eviction {
        self.tracker.eviction()
    }

    /// Tells the policy how many bytes the led entries will come to when the node is full. Call it periodically.
    pub fn set_expected_room(&mut self, room_bytes: usize, now_ms: u64) {
        self.tracker.set_room(&mut self.entries, room_bytes);
        self.tracker.forget_if_empty();
        if self.led_bytes() == 0 {
            self.frequencies = Default::default();
        }
        let mut capacity = self.tracker.capacity();
        if self.evictable_bytes() < capacity.bytes / 4 {
            capacity.entries = capacity.entries.max(capacity.bytes / MAX_EARLY_MEAN_BYTES);
        }
        self.probes.upkeep((self.tracker.len() > 0).then_some(capacity), now_ms, self.stats);
    }

    /// Frees some memory, at the cost of live data if need be. Returns false if there is nothing it may free.
    pub fn evict(&mut self) -> bool {
        if self.entries.collect_garbage() || self.free_discarded() || self.evict_element(false) {
            return true;
        }
        let mut sweeps_left = if self.eviction().evicts_any_key() { usize::MAX } else { MAX_SWEEPS };
        loop {
            match self.tracker.victim(&mut self.entries).map(Handle) {
                Some(handle) if !self.leads(self.entries.slot(handle)) => {}
                Some(handle) if self.evicts_by_element(handle) => {
                    self.tracker.track(&mut self.entries, handle.0);
                    let key = self.entries.key(handle);
                    self.element_eviction_keys.truncate(MAX_ELEMENT_EVICTION_KEYS - 1);
                    self.element_eviction_keys.push_front(OwnedKey::from(&key));
                    return self.evict_element(true);
                }
                Some(handle) => {
                    self.drop_entry(handle, Cause::Evicted);
                    self.compact();
                    return true;
                }
                None if self.eviction().evicts() && sweeps_left > 0 && self.sweep() => sweeps_left -= 1,
                None => return false,
            }
        }
    }

    /// Returns how `auto`'s candidates are doing, if it is on.
    pub fn standings(&self) -> Option<Standings> {
        self.probes.standings(self.stats)
    }

    /// Starts a comparison of two policies, or keeps it going for ten seconds more. Returns `None` if another is
    /// running.
    pub fn compare(&mut self, id: u64, policies: [Eviction; 2], now_ms: u64) -> Option<Standings> {
        self.probes.compare(id, policies, now_ms, self.stats)
    }

    /// Starts a recording of one key in `1 << shift`, or keeps it going for ten seconds more. Returns the requests
    /// since the last call and how many more there was no room for, or `None` if another is running.
    pub fn record(&mut self, id: u64, shift: u32, now_ms: u64) -> Option<(Vec<RecordedRequest>, u64)> {
        self.probes.record(id, shift, now_ms, self.stats)
    }

    /// Ends a comparison or a recording.
    pub fn end_probe(&mut self, id: u64) {
        self.probes.end(id, self.stats);
    }

    /// Tells the shadows of an event, if its key is in their sample.
    #[inline]
    pub(super) fn report(&mut self, slot: u16, hash: u64, event: impl FnOnce(&Self) -> Event) {
        if self.probes.wants(hash) && self.leads(slot) {
            self.probes.observe(hash, event(self), self.now_ms, self.stats);
        }
    }

    pub(super) fn summary(&self, Handle(id): Handle) -> EntrySummary {
        EntrySummary { bytes: self.entries.bytes(id), deadline_ms: self.entries.deadline_ms(id) }
    }

    /// Does a step of moving to the wanted policy. Returns false if no handover is going on.
    pub(super) fn switch_policy(&mut self) -> bool {
        let (old, new) = (self.tracker.eviction(), self.probes.choice().unwrap_or(self.wanted_eviction));
        if old != new && self.tracker.switch_to(new) && !(old.evicts_any_key() && new.evicts_any_key()) {
            self.sweep_all_later();
        }
        self.tracker.hand_over(&mut self.entries, HANDOVERS_PER_STEP)
    }

    /// Counts a use of an element that may be evicted by itself.
    pub(super) fn count_element_use(&mut self, key: &Key<'_>, hash: u64) {
        let Some(policy) = self.tracker.elements() else { return };
        policy.touch(&self.entries, hash);
        if self.element_eviction_keys.iter().all(|other| (other.hash, other.db) != (key.hash, key.db)) {
            self.element_eviction_keys.truncate(MAX_ELEMENT_EVICTION_KEYS - 1);
            self.element_eviction_keys.push_front(key.into());
        }
    }

    /// Whether the entry is a collection that is evicted one element at a time.
    fn evicts_by_element(&mut self, handle: Handle) -> bool {
        let entry = self.entries.get(handle);
        self.entries.prefixes.rule_for(entry.key).is_some_and(|rule| rule.evicts_elements)
            && entry.collection().len() > 1
            && self.tracker.elements().is_some()
            && self.tracker.may_evict(&self.entries, handle.0)
    }

    /// Evicts an element of the next collection that opts in, and returns whether it did. Unless `must` is true, it
    /// does so only if the element is worth less than the whole entries that the policy samples.
    #[inline]
    fn evict_element(&mut self, must: bool) -> bool {
        let Some(owned) = self.element_eviction_keys.pop_front() else { return false };
        let key = Key { bytes: &owned.bytes, slot: owned.slot, db: owned.db, hash: owned.hash };
        let Some(handle) = self.find(&key).filter(|&handle| self.leads(key.slot) && self.evicts_by_element(handle))
        else {
            return false;
        };
        let collection = self.entries.get(handle).collection();
        let ranks = (0..ELEMENT_SAMPLES).map(|_| self.rng.random_range(0..collection.len()));
        let ranks: Vec<usize> = ranks.collect();
        let kind = collection.kind();
        let sized = ranks.iter().filter_map(|&rank| collection.at(rank)).map(|element| {
            (element.id().hash(kind, key.hash), element.name.len() + element.value.len() + ELEMENT_OVERHEAD_BYTES)
        });
        let sized: Vec<(u64, usize)> = sized.collect();
        let chosen = self.tracker.elements().and_then(|policy| policy.choose(&mut self.entries, &sized, must));
        let element = chosen.and_then(|index| self.entries.get(handle).collection().at(ranks[index]));
        if let Some((name, order)) = element.map(|element| (element.name.to_vec(), element.order)) {
            self.edit_without_expiring(key, kind).remove_for(ElementId { name: &name, order }, Cause::Evicted);
            self.stats.evicted_elements += 1;
        }
        self.element_eviction_keys.push_back(owned);
        chosen.is_some()
    }
}

impl From<&Key<'_>> for OwnedKey {
    fn from(key: &Key<'_>) -> Self {
        Self { hash: key.hash, slot: key.slot, db: key.db, bytes: key.bytes.into() }
    }
}
