//! Works out how many entries a group has read, and how many it has yet to read.
//!
//! Entries are not numbered, so both figures come from the stream's counters. A deletion from the middle of the stream
//! can leave them unknown, until the group has read past it.

use super::{Stream, StreamId};

/// How far a group has read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Progress {
    /// The group reads the entries above this id next.
    pub last_id: StreamId,
    /// How many entries had ever been added when the one with `last_id` was, if that is known.
    pub entries_read: Option<u64>,
}

impl Stream {
    /// Returns the id of the first entry, or zero if there is none.
    pub fn first_id(&self) -> StreamId {
        self.first().map_or(StreamId::ZERO, |entry| entry.id)
    }

    /// Returns a group's progress once it has read these ids, which must be the next ones.
    pub fn advance(&self, progress: Progress, ids: impl Iterator<Item = StreamId>) -> Progress {
        let first_id = self.first_id();
        ids.fold(progress, |Progress { last_id, entries_read }, id| {
            let counted = entries_read.filter(|_| last_id >= first_id && !self.has_deletions_from(last_id));
            let entries_read = counted.map(|read| read.saturating_add(1)).or_else(|| self.added_up_to(id, first_id));
            Progress { last_id: id, entries_read }
        })
    }

    /// Returns how many entries a group has yet to read, if that is known.
    pub fn lag(&self, Progress { last_id, entries_read }: Progress) -> Option<i64> {
        let (added, first_id) = (self.counters.entries_added, self.first_id());
        if self.is_empty() || last_id.max(self.counters.max_deleted_id) < first_id {
            return Some(self.len() as i64);
        }
        let counted = entries_read.filter(|_| !self.has_deletions_from(last_id));
        let read = counted.or_else(|| self.added_up_to(last_id, first_id))?;
        Some(added.wrapping_sub(read).cast_signed())
    }

    fn has_deletions_from(&self, id: StreamId) -> bool {
        self.counters.max_deleted_id != StreamId::ZERO && id <= self.counters.max_deleted_id
    }

    /// Returns how many entries had ever been added up to this id. That is known only at the two ends of the stream,
    /// which must not be empty.
    fn added_up_to(&self, id: StreamId, first_id: StreamId) -> Option<u64> {
        let counters = self.counters;
        if id != StreamId::ZERO && id < counters.max_deleted_id {
            return None;
        }
        if id == counters.last_id {
            return Some(counters.entries_added);
        }
        let gone = counters.entries_added.saturating_sub(self.len() as u64);
        (id <= first_id && counters.max_deleted_id < first_id).then(|| gone + u64::from(id == first_id))
    }
}
