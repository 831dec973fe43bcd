//! Removes many elements of a collection at once: a range of ranks, or those that have expired.

use std::ops::Range;

use super::{Editor, Shard};
use crate::{Cause, Change, ChangeSink, ElementId, Key};

/// Up to this many elements are removed one by one.
const FEW_ELEMENTS: usize = 4;
/// A change removes at most this many elements, so that a follower can serve its own slots between two.
const ELEMENTS_PER_CHANGE: usize = 1024;

impl<S: ChangeSink> Editor<'_, S> {
    /// Deletes the elements of a list or a sorted set that have these ranks, and the key with its last one.
    pub fn remove_ranks(&mut self, ranks: Range<usize>) {
        let ranks = ranks.start..ranks.end.min(self.view().len());
        let Shard { entries, sink, .. } = self.shard;
        let entry = self.handle.map(|handle| entries.get(handle));
        let Some(entry) = entry.filter(|entry| entry.large().is_some() && ranks.len() > FEW_ELEMENTS) else {
            return ranks.rev().for_each(|rank| self.remove_at(rank, |_| {}));
        };
        let (Key { slot, db, bytes: key, .. }, kind, collection) = (self.key, self.kind, entry.collection());
        if sink.accepts_ranges() {
            // If the whole collection goes, one change tells the observers, and the removal of the key does the rest.
            let max_changes = if ranks.len() == collection.len() { 1 } else { usize::MAX };
            for start in ranks.clone().step_by(ELEMENTS_PER_CHANGE).take(max_changes) {
                let len = ELEMENTS_PER_CHANGE.min(ranks.end - start);
                let [first, last] = [start, start + len - 1].map(|rank| collection.at(rank).expect("it exists").id());
                sink.emit(slot, Change::RemoveRange { db, key, kind, first, last, len: len as u16 });
            }
        } else {
            for element in collection.range(ranks.clone(), true) {
                sink.emit(slot, Change::RemoveElement { db, key, kind, id: element.id(), cause: Cause::Deleted });
            }
        }
        if ranks.len() == collection.len() {
            self.drop_key(Cause::Deleted);
        } else {
            self.edit_large(|large| large.remove_ranks(ranks));
        }
    }

    /// Deletes the elements from `first` to `last`, both included. Neither needs to exist.
    pub(super) fn remove_between(&mut self, first: ElementId<'_>, last: ElementId<'_>) {
        let collection = self.view();
        let after = collection.rank(last.order, last.name);
        let has_last = collection.at(after).is_some_and(|element| element.id() == last);
        self.remove_ranks(collection.rank(first.order, first.name)..after + usize::from(has_last));
    }

    /// Removes up to this many expired elements.
    pub(super) fn expire(&mut self, now_ms: u64, limit: usize) {
        if limit >= self.view().len() && self.expire_in_one_pass(now_ms) {
            return;
        }
        for _ in 0..limit {
            let Some(ElementId { name, order }) = self.view().expired(now_ms) else { break };
            let name: Box<[u8]> = name.into();
            self.expire_element(ElementId { name: &name, order });
        }
    }

    pub(super) fn expire_element(&mut self, id: ElementId<'_>) {
        self.remove_for(id, Cause::Expired);
        self.shard.stats.expired_elements += 1;
    }

    /// Removes every expired element, if that is many but not all of a large collection. Returns whether it did.
    ///
    /// The changes name each element. A follower could not go by its own deadlines, since small renewals are not
    /// replicated.
    fn expire_in_one_pass(&mut self, now_ms: u64) -> bool {
        let Shard { entries, sink, stats, .. } = self.shard;
        let entry = self.handle.map(|handle| entries.get(handle)).filter(|entry| !entry.is_expired(now_ms));
        let Some(large) = entry.and_then(|entry| entry.large()).filter(|large| large.has_many_expired(now_ms)) else {
            return false;
        };
        let Key { slot, db, bytes: key, .. } = self.key;
        for id in large.expired(now_ms) {
            sink.emit(slot, Change::RemoveElement { db, key, kind: self.kind, id, cause: Cause::Expired });
            stats.expired_elements += 1;
        }
        self.edit_large(|large| large.remove_expired(now_ms));
        true
    }
}
