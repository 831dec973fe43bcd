//! Records which clients may have a copy of which key. A reader is told of the next change, and is then forgotten.
//!
//! The table also has keys that other nodes lead, for the clients whose reads this node has forwarded.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::Arc;

use bytes::Bytes;
use ringcache_pubsub::Origin;
use ringcache_store::Key;

use super::KeyId;
use super::tracker::{Reader, Tracker};

/// A tracked key takes roughly this much memory beyond its name and its readers.
const KEY_OVERHEAD_BYTES: usize = 144;

#[derive(Default)]
pub struct Readers {
    keys: BTreeMap<KeyId, Tracked>,
    /// Each slot's keys were read in this epoch.
    epochs: BTreeMap<u16, u64>,
    bytes: usize,
    pub(super) max_bytes: usize,
}

struct Tracked {
    key: Bytes,
    /// The readers are sorted by id.
    readers: Vec<Reader>,
}

impl Tracked {
    fn bytes(&self) -> usize {
        KEY_OVERHEAD_BYTES + self.key.len() + self.readers.capacity() * size_of::<Reader>()
    }

    fn add(&mut self, reader: Reader) {
        if self.readers.len() == self.readers.capacity() {
            self.readers.retain(Reader::is_listening);
        }
        match self.readers.binary_search_by_key(&reader.id, |other| other.id) {
            Ok(index) => self.readers[index] = reader,
            Err(index) => self.readers.insert(index, reader),
        }
    }
}

impl Readers {
    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.keys.is_empty()
    }

    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }

    /// Adds a reader of the key. If the table is full, it makes room by invalidating other keys, chosen at random.
    pub fn add(&mut self, key: &Key<'_>, epoch: u64, tracker: &Arc<Tracker>) {
        if self.epochs.insert(key.slot, epoch).is_some_and(|earlier| earlier != epoch) {
            self.invalidate_slot(key.slot);
        }
        if KEY_OVERHEAD_BYTES + key.bytes.len() > self.max_bytes / 2 {
            return tracker.invalidate_all();
        }
        let mut tracked = self
            .take(key.into())
            .unwrap_or_else(|| Tracked { key: Bytes::copy_from_slice(key.bytes), readers: Vec::with_capacity(1) });
        tracked.add(tracker.reader());
        while self.bytes + tracked.bytes() > self.max_bytes
            && let Some(victim) = self.random_key()
        {
            self.invalidate(victim, Origin::default());
        }
        self.bytes += tracked.bytes();
        self.keys.insert(key.into(), tracked);
    }

    /// Tells the key's readers that it has changed, and forgets them. A reader that may have made the change itself is
    /// kept, because it may have been added for a read that comes after this write.
    pub fn invalidate(&mut self, key: KeyId, origin: Origin) {
        let Some(mut tracked) = self.take(key) else { return };
        tracked.readers.retain(|reader| {
            reader.tracker().is_some_and(|tracker| {
                tracker.invalidate(key.db, &tracked.key, origin);
                tracker.may_have_sent(origin)
            })
        });
        if !tracked.readers.is_empty() {
            self.bytes += tracked.bytes();
            self.keys.insert(key, tracked);
        }
    }

    /// Tells the readers of these keys to drop all their copies, which is how Redis reports a flush.
    pub(super) fn forget(&mut self, keys: RangeInclusive<KeyId>) {
        for (_, tracked) in self.keys.extract_if(keys, |_, _| true) {
            self.bytes -= tracked.bytes();
            tracked.readers.iter().filter_map(Reader::tracker).for_each(|tracker| tracker.invalidate_all());
        }
    }

    pub(crate) fn forget_all(&mut self) {
        self.slots().into_iter().for_each(|(slot, _)| self.forget_slot(slot));
    }

    pub(crate) fn forget_slot(&mut self, slot: u16) {
        self.epochs.remove(&slot);
        self.forget(keys_of_slot(slot));
    }

    pub(crate) fn invalidate_slot(&mut self, slot: u16) {
        let keys: Vec<KeyId> = self.keys.range(keys_of_slot(slot)).map(|(&key, _)| key).collect();
        keys.into_iter().for_each(|key| self.invalidate(key, Origin::default()));
    }

    /// Returns the slots that may have tracked keys, and the epochs in which those were read.
    pub fn slots(&mut self) -> Vec<(u16, u64)> {
        if self.epochs.len() > self.keys.len() {
            self.epochs.retain(|&slot, _| self.keys.range(keys_of_slot(slot)).next().is_some());
        }
        self.epochs.iter().map(|(&slot, &epoch)| (slot, epoch)).collect()
    }

    fn take(&mut self, key: KeyId) -> Option<Tracked> {
        let tracked = self.keys.remove(&key)?;
        self.bytes -= tracked.bytes();
        Some(tracked)
    }

    fn random_key(&self) -> Option<KeyId> {
        let (first, last) = (*self.keys.first_key_value()?.0, *self.keys.last_key_value()?.0);
        let from = KeyId { slot: rand::random_range(first.slot..=last.slot), db: first.db, hash: rand::random() };
        Some(self.keys.range(from..).next().map_or(first, |(&key, _)| key))
    }
}

fn keys_of_slot(slot: u16) -> RangeInclusive<KeyId> {
    *KeyId::all_of(slot, 0).start()..=*KeyId::all_of(slot, u8::MAX).end()
}
