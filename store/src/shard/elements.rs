//! Changing the elements of collections.

use super::Shard;
use crate::collection::{Form, Large, MIDDLE, Packed};
use crate::memory::{Content, Handle};
use crate::{Cause, Change, ChangeSink, Collection, Element, ElementId, Key, Kind, OutOfMemory};

/// The step between the labels of items that are pushed onto a list.
const LABEL_GAP: u64 = 1 << 16;

impl<S: ChangeSink> Shard<S> {
    /// Adds or replaces an element, making the collection if need be. Returns whether the element is new.
    pub fn put_element(&mut self, key: &Key<'_>, kind: Kind, element: &Element<'_>) -> Result<bool, OutOfMemory> {
        let mut old = self.find(key);
        if let Some(other) = old.take_if(|&mut old| self.entries.get(old).kind != kind) {
            self.drop_entry(other, Cause::Replaced);
        }
        let had = self.edit(key, old, kind, element.id(), Some(element))?;
        self.sink.emit(key.slot, Change::PutElement { db: key.db, key: key.bytes, kind, element: *element });
        Ok(!had)
    }

    /// Removes an element, and the key with its last one. Returns whether there was such an element.
    pub fn remove_element(&mut self, key: &Key<'_>, id: ElementId<'_>, cause: Cause) -> bool {
        let Some(handle) = self.find(key) else { return false };
        let collection = self.entries.get(handle).collection();
        let (kind, is_last) = (collection.kind, collection.len() <= 1);
        let removed =
            if is_last { Ok(collection.get(id).is_some()) } else { self.edit(key, Some(handle), kind, id, None) };
        match removed {
            Ok(false) => return false,
            Ok(true) => self.sink.emit(key.slot, Change::RemoveElement { db: key.db, key: key.bytes, kind, id, cause }),
            // Even a smaller cell is not to be had, and a cache may always forget a key.
            Err(OutOfMemory) => self.discard(key, Cause::Evicted),
        }
        if is_last {
            self.discard(key, Cause::Deleted);
        }
        self.stats.expired_elements += u64::from(cause == Cause::Expired && self.leads(key.slot));
        true
    }

    /// Puts an item into a list, so that it gets this rank, or the last. Returns the list's new length.
    pub fn insert_item(
        &mut self,
        key: &Key<'_>,
        rank: usize,
        value: &[u8],
        deadline_ms: Option<u64>,
    ) -> Result<usize, OutOfMemory> {
        let list = self.collection(key);
        let (len, rank) = (list.len(), rank.min(list.len()));
        let label = |rank: Option<usize>| list.at(rank?).map(|item| item.order);
        let free_label = match (label(rank.checked_sub(1)), label(Some(rank))) {
            (None, None) => Some(MIDDLE),
            (None, Some(next)) => next.checked_sub(LABEL_GAP),
            (Some(previous), None) => previous.checked_add(LABEL_GAP),
            (Some(previous), Some(next)) => Some(previous.midpoint(next)).filter(|&label| label != previous),
        };
        let order = free_label.map_or_else(|| self.spread_labels(key, rank), Ok)?;
        self.put_element(key, Kind::List, &Element { name: &[], value, order, deadline_ms })?;
        Ok(len + 1)
    }

    /// Relabels the fewest items around a rank that leaves them far enough apart, and returns a label for that rank.
    /// A wider window has to be sparser, which keeps the cost of an insertion logarithmic on average.
    #[cold]
    fn spread_labels(&mut self, key: &Key<'_>, rank: usize) -> Result<u64, OutOfMemory> {
        let list = self.collection(key);
        let fitting = (0..).find_map(|doublings: u32| {
            let window = rank.saturating_sub(1 << doublings)..list.len().min(rank + (1 << doublings));
            let (places, label) = (window.len() as u64 + 2, |rank: usize| list.at(rank).map(|item| item.order));
            let (low, high) = match (window.start.checked_sub(1).and_then(label), label(window.end)) {
                (None, None) => (MIDDLE - places * LABEL_GAP / 2, MIDDLE + places * LABEL_GAP / 2),
                (None, Some(high)) => (high.saturating_sub(places * LABEL_GAP), high),
                (Some(low), None) => (low, low.saturating_add(places * LABEL_GAP)),
                (Some(low), Some(high)) => (low, high),
            };
            let gap = (high - low) / places;
            (gap >= 16 << (doublings / 2).min(11)).then_some((window, low, gap))
        });
        let (window, low, gap) = fitting.expect("the whole list always has room");
        let new_label =
            |old_rank: usize| low + gap * (old_rank - window.start + 1 + usize::from(old_rank >= rank)) as u64;

        // No item passes another at any step: those that move down go first to last, and the rest last to first.
        let labels: Vec<(u64, u64)> = list
            .range(window.clone(), false)
            .zip(window.clone())
            .map(|(item, rank)| (item.order, new_label(rank)))
            .collect();
        let (down, up) = (labels.iter().filter(|(old, new)| new < old), labels.iter().filter(|(old, new)| new > old));
        for &(old, order) in down.chain(up.rev()) {
            let id = ElementId { name: &[], order: old };
            let item = self.collection(key).get(id).ok_or(OutOfMemory)?;
            let (value, deadline_ms) = (item.value.to_vec(), item.deadline_ms);
            self.put_element(key, Kind::List, &Element { name: &[], value: &value, order, deadline_ms })?;
            self.remove_element(key, id, Cause::Replaced);
        }
        Ok(new_label(rank) - gap)
    }

    /// Removes up to this many of the key's expired elements.
    #[cold]
    pub(super) fn expire_elements(&mut self, key: &Key<'_>, now_ms: u64, limit: usize) {
        for _ in 0..limit {
            let Some(ElementId { name, order }) = self.collection(key).expired(now_ms) else { break };
            let name: Box<[u8]> = name.into();
            self.remove_element(key, ElementId { name: &name, order }, Cause::Expired);
        }
    }

    /// The key's collection, whatever has expired. Empty if it has none.
    #[inline]
    pub fn collection(&self, key: &Key<'_>) -> Collection<'_> {
        self.peek(key).map_or(Collection::empty(Kind::List), |entry| entry.collection())
    }

    /// Makes `new`, or nothing, the element `id`. Returns whether there was one.
    fn edit(
        &mut self,
        key: &Key<'_>,
        old: Option<Handle>,
        kind: Kind,
        id: ElementId<'_>,
        new: Option<&Element<'_>>,
    ) -> Result<bool, OutOfMemory> {
        let entry = old.map(|old| self.entries.get(old));
        let packed = match (old, entry.map(|entry| entry.collection().form)) {
            (Some(old), Some(Form::Large(_))) => {
                let due_ms = new.and_then(|new| new.deadline_ms);
                return Ok(self.resize(old, |entries| entries.edit_large(old, due_ms, |large| large.set(id, new))));
            }
            (_, Some(Form::Packed(packed))) => packed,
            _ => Packed::default(),
        };
        let (mut bytes, deadline_ms) = (std::mem::take(&mut self.scratch), entry.and_then(|entry| entry.deadline_ms));
        let had = packed.edit(kind, id, new, &mut bytes);
        let edited = Packed::read(&bytes);
        match new {
            None if !had => {}
            Some(new) if !edited.is_small(kind, new) => {
                let content = Content::Large(Large::new(kind, self.hasher(), edited.iter()));
                self.store(key, old, kind, content, deadline_ms)?;
                return Ok(had);
            }
            _ => _ = self.store(key, old, kind, Content::Bytes(&bytes), deadline_ms)?,
        }
        self.scratch = bytes;
        Ok(had)
    }
}
