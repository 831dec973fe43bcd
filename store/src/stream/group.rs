//! A group of consumers, with the entries that have been delivered to them and are not yet acknowledged.

use std::ops::RangeInclusive;

use super::registry::Part;
use super::sorted::Sorted;
use super::{Progress, Registry, StreamId};

/// Stands for the consumer of a pending entry that has been released.
pub const NO_CONSUMER: u64 = 0;

/// The memory that one pending entry takes, in its group's list and in the indexes by consumer and by time.
pub const PENDING_BYTES: usize = size_of::<Pending>() + size_of::<StreamId>() + size_of::<(u64, StreamId)>();

/// An entry that has been delivered, and is not yet acknowledged. The entry itself may be gone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pending {
    pub id: StreamId,
    /// The number of the consumer that has the entry, or [`NO_CONSUMER`].
    pub consumer: u64,
    /// The time of the last delivery, in Unix milliseconds. A released entry has its turn among the released instead.
    pub stamp: u64,
    pub deliveries: u64,
}

impl Pending {
    /// Returns the time of the last delivery, which is zero for a released entry.
    pub fn delivered_ms(&self) -> u64 {
        if self.consumer == NO_CONSUMER { 0 } else { self.stamp }
    }

    /// Returns the time since the last delivery. That is zero if this node's clock is behind the one that made it.
    pub fn idle_ms(&self, now_ms: u64) -> u64 {
        now_ms.saturating_sub(self.delivered_ms())
    }

    /// Whether the entry has been released, or has waited for at least this long.
    pub fn is_claimable(&self, min_idle_ms: u64, now_ms: u64) -> bool {
        self.consumer == NO_CONSUMER || self.idle_ms(now_ms) >= min_idle_ms
    }
}

/// When a consumer last did something, in Unix milliseconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Activity {
    /// The last time that it asked for entries.
    pub seen_ms: u64,
    /// The last time that it got any.
    pub active_ms: Option<u64>,
}

#[derive(Default)]
pub struct Consumer {
    pub activity: Activity,
    pending: Sorted<StreamId>,
}

impl Consumer {
    pub fn pending_count(&self) -> usize {
        self.pending.len()
    }
}

#[derive(Default)]
pub struct Group {
    pub progress: Progress,
    consumers: Registry<Consumer>,
    pending: Sorted<Pending>,
    /// The stamps and ids of the pending entries that a consumer has.
    delivered: Sorted<(u64, StreamId)>,
    /// The stamps and ids of the others.
    released: Sorted<(u64, StreamId)>,
}

impl Group {
    pub fn consumers(&self) -> &Registry<Consumer> {
        &self.consumers
    }

    pub fn pending_count(&self) -> usize {
        self.pending.len()
    }

    pub fn released_count(&self) -> usize {
        self.released.len()
    }

    #[inline]
    pub fn pending(&self, id: StreamId) -> Option<Pending> {
        self.pending.find(|pending| pending.id.cmp(&id)).copied()
    }

    /// Returns the lowest and the highest pending id.
    pub fn pending_span(&self) -> Option<[StreamId; 2]> {
        Some([self.pending.first()?.id, self.pending.last()?.id])
    }

    /// Returns the pending entries that have these ids, from the lowest: those of one consumer, or else all.
    pub fn pending_in(
        &self,
        consumer: Option<u64>,
        ids: RangeInclusive<StreamId>,
    ) -> impl Iterator<Item = Pending> + Clone {
        let (first, last) = ids.into_inner();
        let all = consumer.is_none().then(|| self.pending.iter_from(self.pending.seek(|pending| pending.id < first)));
        let own = consumer.and_then(|number| self.consumers.get(number)).map(|consumer| &consumer.pending);
        let own = own.into_iter().flat_map(move |ids| ids.iter_from(ids.seek(|&id| id < first)));
        let either = all.into_iter().flatten().copied().chain(own.filter_map(|&id| self.pending(id)));
        either.take_while(move |pending| pending.id <= last)
    }

    /// Returns the pending entries in the order in which they are due for another delivery: the released in the order
    /// of their release, and then the others from the one that has waited longest.
    pub fn pending_by_age(&self) -> impl Iterator<Item = Pending> {
        self.released.iter().chain(self.delivered.iter()).filter_map(|&(_, id)| self.pending(id))
    }

    /// Returns the stamp that puts an entry behind all that have been released so far.
    pub fn next_release_stamp(&self) -> u64 {
        self.released.last().map_or(0, |&(stamp, _)| stamp.saturating_add(1))
    }

    pub(super) fn put_consumer(&mut self, number: u64, name: &[u8], activity: Activity) {
        self.consumers.put(number, name, |consumer| consumer.activity = activity);
    }

    pub(super) fn remove_consumer(&mut self, number: u64) {
        self.remove_all_pending(Some(number), StreamId::ALL);
        self.consumers.remove(number);
    }

    /// Adds or replaces a pending entry. A copy that does not have its consumer yet drops the entry instead, and gets it
    /// again after the consumers.
    #[inline]
    pub(super) fn put_pending(&mut self, pending: Pending) {
        let Pending { id, consumer, stamp, .. } = pending;
        self.remove_pending(id);
        if consumer == NO_CONSUMER {
            self.released.add((stamp, id));
        } else if self.consumers.edit(consumer, |consumer| consumer.pending.add(id)).is_some() {
            self.delivered.add((stamp, id));
        } else {
            return;
        }
        self.pending.insert(self.pending.seek(|other| other.id < id), pending);
    }

    #[inline]
    pub(super) fn remove_pending(&mut self, id: StreamId) {
        let position = self.pending.search(|pending| pending.id.cmp(&id));
        let Some(Pending { consumer, stamp, .. }) = position.ok().and_then(|at| self.pending.remove(at)) else {
            return;
        };
        match self.consumers.edit(consumer, |consumer| consumer.pending.discard(&id)) {
            Some(()) => self.delivered.discard(&(stamp, id)),
            None => self.released.discard(&(stamp, id)),
        }
    }

    pub(super) fn remove_all_pending(&mut self, consumer: Option<u64>, ids: RangeInclusive<StreamId>) {
        let ids: Vec<StreamId> = self.pending_in(consumer, ids).map(|pending| pending.id).collect();
        ids.into_iter().for_each(|id| self.remove_pending(id));
    }
}

impl Part for Consumer {
    #[inline]
    fn bytes(&self) -> usize {
        self.pending.bytes()
    }

    fn free(&mut self, allowance: &mut usize) -> bool {
        self.pending.free(allowance)
    }

    fn validate(&self) {
        self.pending.validate(|&id| id);
    }
}

impl Part for Group {
    #[inline]
    fn bytes(&self) -> usize {
        self.consumers.bytes() + self.pending.bytes() + self.delivered.bytes() + self.released.bytes()
    }

    fn free(&mut self, allowance: &mut usize) -> bool {
        let has_freed_indexes = self.delivered.free(allowance) && self.released.free(allowance);
        has_freed_indexes && self.pending.free(allowance) && self.consumers.free(allowance)
    }

    fn validate(&self) {
        self.consumers.validate();
        self.pending.validate(|pending| pending.id);
        for (index, is_released) in [(&self.delivered, false), (&self.released, true)] {
            index.validate(|&item| item);
            let belongs = |pending: Pending, stamp| pending.stamp == stamp && (pending.consumer == 0) == is_released;
            assert!(index.iter().all(|&(stamp, id)| self.pending(id).is_some_and(|pending| belongs(pending, stamp))));
        }
        for consumer in self.consumers.iter() {
            let owner = |&id: &StreamId| self.pending(id).map(|pending| pending.consumer);
            assert!(consumer.pending.iter().all(|id| owner(id) == Some(consumer.number)));
        }
        assert_eq!(self.delivered.len(), self.consumers.iter().map(|consumer| consumer.pending_count()).sum());
        assert_eq!(self.pending.len(), self.delivered.len() + self.released.len());
    }
}
