//! Creates streams, and changes them through a [`StreamEditor`].

use std::ops::RangeInclusive;

use super::{Access, Shard};
use crate::heap_value::HeapValue;
use crate::memory::{Content, Handle};
use crate::retention::Lifetime;
use crate::stream::{FieldsBuffer, References, Stream, StreamChange, StreamEntry, StreamId, Trim};
use crate::{Cause, Change, ChangeSink, Key, Kind, OutOfMemory};

/// A change removes at most this many pending entries, so that a follower can serve its own slots between two.
const PENDING_PER_CHANGE: usize = 1024;
/// The shard's buffer is not kept if an entry has made it larger than this.
const MAX_KEPT_BUFFER_BYTES: usize = 16 << 10;

/// A stream that is open for changes. Its key is looked up once for all of them.
pub struct StreamEditor<'a, S: ChangeSink> {
    shard: &'a mut Shard<S>,
    key: Key<'a>,
    /// The handle stays valid because compaction waits until the editor is dropped.
    handle: Handle,
}

impl<S: ChangeSink> Shard<S> {
    /// Opens the key's stream. If it has none, the error holds the kind of value that it has instead, if any.
    #[inline]
    pub fn edit_stream<'a>(&'a mut self, key: Key<'a>, now_ms: u64) -> Result<StreamEditor<'a, S>, Option<Kind>> {
        let handle = self.look_up(&key, now_ms, Access::Edit).ok_or(None)?;
        match self.entries.kind(handle) {
            Kind::Stream => Ok(StreamEditor { shard: self, key, handle }),
            other => Err(Some(other)),
        }
    }

    /// Makes the key hold an empty stream, unless it holds a stream already, and opens it.
    pub fn create_stream<'a>(&'a mut self, key: Key<'a>) -> Result<StreamEditor<'a, S>, OutOfMemory> {
        let mut found = self.find(&key);
        if let Some(other) = found.take_if(|&mut handle| self.entries.kind(handle) != Kind::Stream) {
            self.drop_entry(other, Cause::Replaced);
        }
        let empty = || Content::Heap(Box::new(HeapValue::Stream(Box::default())));
        let mut handle =
            found.map_or_else(|| self.store(&key, None, Kind::Stream, empty(), Lifetime::default()), Ok)?;
        self.sink.emit(key.slot, Change::Stream { db: key.db, key: key.bytes, change: StreamChange::Create });
        if found.is_none() && self.may_renew(None) {
            handle = self.renew(&key, handle);
        }
        Ok(StreamEditor { shard: self, key, handle })
    }

    /// Repeats a change that another shard emitted. A copy that is being built may not have the stream yet.
    pub(super) fn apply_to_stream(&mut self, key: Key<'_>, change: StreamChange<'_>) -> Result<(), OutOfMemory> {
        if change == StreamChange::Create {
            self.create_stream(key)?;
        } else if let Some(handle) = self.find(&key).filter(|&handle| self.entries.kind(handle) == Kind::Stream) {
            StreamEditor { shard: self, key, handle }.apply(change);
        }
        Ok(())
    }
}

impl<S: ChangeSink> StreamEditor<'_, S> {
    /// Returns the stream as it is now, for reading.
    #[inline]
    pub fn view(&self) -> &Stream {
        self.shard.entries.get(self.handle).stream().expect("an editor is made only for a stream")
    }

    #[inline]
    pub fn key(&self) -> &Key<'_> {
        &self.key
    }

    #[inline]
    pub fn sink(&self) -> &S {
        &self.shard.sink
    }

    /// Makes a change, and emits it.
    #[inline]
    pub fn apply(&mut self, change: StreamChange<'_>) {
        self.shard.edit_heap_value(self.handle, |value| {
            if let HeapValue::Stream(stream) = value {
                stream.apply(change);
            }
        });
        let Key { slot, db, bytes: key, .. } = self.key;
        self.shard.sink.emit(slot, Change::Stream { db, key, change });
    }

    /// Adds an entry that has these names and values, unless there are none. The id must be above the last id.
    #[inline]
    pub fn add(&mut self, id: StreamId, pairs: &[[&[u8]; 2]]) {
        let mut buffer = FieldsBuffer(std::mem::take(&mut self.shard.scratch));
        if let Some(fields) = buffer.encode(pairs) {
            self.apply(StreamChange::PutEntry(StreamEntry { id, fields }));
        }
        if buffer.0.capacity() <= MAX_KEPT_BUFFER_BYTES {
            self.shard.scratch = buffer.0;
        }
    }

    /// Removes the oldest entries, and returns how many.
    pub fn trim(&mut self, trim: Trim) -> usize {
        let runs = self.view().runs_to_trim(trim);
        if trim.references == References::Delete {
            runs.iter().for_each(|run| self.forget_entries(run.first..=run.last));
        }
        for run in &runs {
            self.apply(StreamChange::TrimEntries { first: run.first, last: run.last, len: run.len as u16 });
        }
        runs.iter().map(|run| run.len).sum()
    }

    /// Takes an id out of every group's pending list.
    pub fn forget(&mut self, id: StreamId) {
        let groups = self.view().groups().iter().filter(|group| group.pending(id).is_some());
        let numbers: Vec<u64> = groups.map(|group| group.number).collect();
        numbers.into_iter().for_each(|group| self.apply(StreamChange::Acknowledge { group, id }));
    }

    /// Removes a consumer with its pending entries.
    pub fn remove_consumer(&mut self, group: u64, consumer: u64) {
        self.remove_pending(group, Some(consumer), StreamId::ALL);
        self.apply(StreamChange::RemoveConsumer { group, consumer });
    }

    /// Takes the entries that have these ids out of every group's pending list. A pending id whose entry was deleted
    /// earlier stays, as it does in Redis, so that its consumer still learns of the loss.
    fn forget_entries(&mut self, ids: RangeInclusive<StreamId>) {
        let stream = self.view();
        let mut ranges: Vec<(u64, RangeInclusive<StreamId>)> = Vec::new();
        for group in stream.groups().iter() {
            let mut entries = stream.range(ids.clone()).map(|entry| entry.id).peekable();
            let mut is_adjacent = false;
            for id in group.pending_in(None, ids.clone()).map(|pending| pending.id) {
                while entries.next_if(|&entry| entry < id).is_some() {}
                let exists = entries.peek() == Some(&id);
                match ranges.last_mut() {
                    Some((_, range)) if exists && is_adjacent => *range = *range.start()..=id,
                    _ => ranges.extend(exists.then_some((group.number, id..=id))),
                }
                is_adjacent = exists;
            }
        }
        ranges.into_iter().for_each(|(group, ids)| self.remove_pending(group, None, ids));
    }

    fn remove_pending(&mut self, group: u64, consumer: Option<u64>, ids: RangeInclusive<StreamId>) {
        let first = *ids.start();
        let next_piece = |stream: &Stream| {
            let pending = stream.groups().get(group)?.pending_in(consumer, ids.clone());
            (1..=PENDING_PER_CHANGE as u16).zip(pending.map(|pending| pending.id)).last()
        };
        while let Some((len, last)) = next_piece(self.view()) {
            self.apply(StreamChange::RemovePending { group, consumer, first, last, len });
        }
    }
}

impl<S: ChangeSink> Drop for StreamEditor<'_, S> {
    #[inline]
    fn drop(&mut self) {
        self.shard.compact();
    }
}
