//! Stores streams: entries in the order of their ids, and the groups of consumers that read them.
//!
//! A [`Stream`] is changed only by applying a [`StreamChange`], on a primary as on its followers. Every change can be
//! repeated harmlessly, and does nothing if what it refers to is missing. So a large stream can be copied a piece at a
//! time while it changes: the copy always holds a subset of the original, and each part of it is up to date.

mod block;
mod change;
mod fields;
mod group;
mod id;
mod log;
mod progress;
mod registry;
mod replay;
mod sorted;
mod trim;
mod varint;

use std::ops::RangeInclusive;

pub use self::block::StreamEntry;
pub use self::change::StreamChange;
pub use self::fields::{Fields, FieldsBuffer, Word};
pub use self::group::{Activity, Consumer, Group, NO_CONSUMER, PENDING_BYTES, Pending};
pub use self::id::StreamId;
use self::log::Log;
pub use self::progress::Progress;
use self::registry::Part;
pub use self::registry::{MAX_NAME_BYTES, Named, Registry};
pub(crate) use self::replay::Place;
pub use self::trim::{References, Threshold, Trim};

/// One step of freeing a stream gives back about this many allocations.
const ALLOCATIONS_PER_STEP: usize = 512;

#[derive(Default)]
pub struct Stream {
    log: Log,
    counters: Counters,
    groups: Registry<Group>,
}

/// What a stream remembers of its entries, also after they are gone.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    /// A new entry must have a higher id than this. No entry has one.
    pub last_id: StreamId,
    pub entries_added: u64,
    /// The highest id that has been deleted, other than by trimming.
    pub max_deleted_id: StreamId,
}

impl Stream {
    pub fn len(&self) -> usize {
        self.log.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn block_count(&self) -> usize {
        self.log.block_count()
    }

    pub fn counters(&self) -> Counters {
        self.counters
    }

    pub fn groups(&self) -> &Registry<Group> {
        &self.groups
    }

    /// Returns the entries that have these ids, from the lowest.
    pub fn range(&self, ids: RangeInclusive<StreamId>) -> impl Iterator<Item = StreamEntry<'_>> + Clone {
        self.log.range(*ids.start(), *ids.end())
    }

    /// Returns the entries that have these ids, from the highest.
    pub fn reverse_range(&self, ids: RangeInclusive<StreamId>) -> impl Iterator<Item = StreamEntry<'_>> + Clone {
        self.log.reverse_range(*ids.start(), *ids.end())
    }

    /// Returns the entries whose ids are higher than this one.
    pub fn after(&self, id: StreamId) -> impl Iterator<Item = StreamEntry<'_>> + Clone {
        self.range(id.above())
    }

    pub fn get(&self, id: StreamId) -> Option<StreamEntry<'_>> {
        self.range(id..=id).next()
    }

    pub fn first(&self) -> Option<StreamEntry<'_>> {
        self.range(StreamId::ALL).next()
    }

    pub fn last(&self) -> Option<StreamEntry<'_>> {
        self.get(self.log.last_id()?)
    }

    /// Whether some group has yet to read or to acknowledge this id.
    pub fn is_needed(&self, id: StreamId) -> bool {
        self.groups.iter().any(|group| group.progress.last_id < id || group.pending(id).is_some())
    }

    /// Returns the memory that the stream has allocated, including this struct.
    #[inline]
    pub(crate) fn bytes(&self) -> usize {
        size_of::<Self>() + self.log.bytes() + self.groups.bytes()
    }

    /// Makes one change. Whatever the change holds, the stream stays consistent.
    pub(crate) fn apply(&mut self, change: StreamChange<'_>) {
        let Self { log, counters, groups } = self;
        match change {
            StreamChange::Create => {}
            StreamChange::SetCounters(new) => {
                *counters = Counters { last_id: new.last_id.max(log.last_id().unwrap_or_default()), ..new }
            }
            StreamChange::PutEntry(entry) => {
                log.insert(entry);
                if entry.id > counters.last_id {
                    counters.last_id = entry.id;
                    counters.entries_added = counters.entries_added.saturating_add(1);
                }
            }
            StreamChange::DeleteEntry(id) => {
                log.remove(id, id);
                counters.max_deleted_id = counters.max_deleted_id.max(id);
            }
            StreamChange::TrimEntries { first, last, .. } => log.remove(first, last),
            StreamChange::PutGroup { group, name, progress } => groups.put(group, name, |it| it.progress = progress),
            StreamChange::RemoveGroup { group } => groups.remove(group),
            StreamChange::PutConsumer { group, consumer, name, activity } => {
                _ = groups.edit(group, |group| group.put_consumer(consumer, name, activity))
            }
            StreamChange::RemoveConsumer { group, consumer } => {
                _ = groups.edit(group, |group| group.remove_consumer(consumer))
            }
            StreamChange::PutPending { group, pending } => _ = groups.edit(group, |group| group.put_pending(pending)),
            StreamChange::Acknowledge { group, id } => _ = groups.edit(group, |group| group.remove_pending(id)),
            StreamChange::RemovePending { group, consumer, first, last, .. } => {
                _ = groups.edit(group, |group| group.remove_all_pending(consumer, first..=last))
            }
        }
    }

    /// Moves some blocks to new allocations, and adds the old ones to `vacated`. Returns whether any are left to move.
    pub(crate) fn repack(&mut self, is_first_step: bool, vacated: &mut Vec<Vec<u8>>) -> bool {
        self.log.repack(is_first_step, vacated)
    }

    /// Frees a bounded part of a stream that is no longer wanted, and that may then only be freed further. Returns
    /// whether it has nothing left to free.
    pub(crate) fn free_step(&mut self) -> bool {
        let mut allowance = ALLOCATIONS_PER_STEP;
        self.log.free(&mut allowance) && self.groups.free(&mut allowance)
    }

    /// Checks the stream's invariants, and panics if one is broken.
    pub(crate) fn validate(&self) {
        self.log.validate();
        self.groups.validate();
        assert!(self.log.last_id().is_none_or(|id| id <= self.counters.last_id));
    }
}
