//! Moves and copies whole values from one key to another.

use std::ops::ControlFlow;

use super::Shard;
use crate::collection::Large;
use crate::heap_value::HeapValue;
use crate::memory::{Content, Handle};
use crate::retention::Lifetime;
use crate::{Cause, Change, ChangeSink, Entry, Key, Kind, OutOfMemory, ReplayCursor, Retention, Tag};

/// A value with its deadline and tags, outside any shard.
pub struct Detached {
    kind: Kind,
    bytes: Vec<u8>,
    heap_value: Option<Box<HeapValue>>,
    lifetime: Lifetime,
    tags: Vec<Tag>,
}

impl<S: ChangeSink> Shard<S> {
    /// Returns a copy of the key's value. The copy is not pinned, even if the key is.
    pub fn duplicate(&self, key: &Key<'_>) -> Option<Detached> {
        let entry = self.peek(key)?;
        let heap_value = entry.heap_value.map(|value| {
            Box::new(match value {
                HeapValue::Collection(_) => {
                    HeapValue::Collection(Large::new(entry.kind, self.hasher(), entry.collection().iter()))
                }
                HeapValue::Stream(stream) => HeapValue::Stream(Box::new(stream.duplicate())),
            })
        });
        let lifetime = Lifetime { retention: Retention { is_pinned: false, ..entry.retention }, ..entry.lifetime() };
        Some(Detached { kind: entry.kind, bytes: entry.value.to_vec(), heap_value, lifetime, tags: self.tags.of(key) })
    }

    /// Deletes the key, and returns its value.
    pub fn detach(&mut self, key: &Key<'_>) -> Option<Detached> {
        let detached = self.take(self.find(key)?);
        self.sink.emit(key.slot, Change::Remove { db: key.db, key: key.bytes, cause: Cause::Deleted });
        Some(detached)
    }

    /// Gives the key this value, in place of any that it has.
    pub fn attach(&mut self, key: &Key<'_>, detached: Detached) -> Result<(), OutOfMemory> {
        self.discard(key, Cause::Replaced);
        let tags = detached.tags.clone();
        let handle = self.place(key, detached)?;
        self.entries.get(handle).replay(key.db, ReplayCursor::default(), |change| {
            self.sink.emit(key.slot, change);
            ControlFlow::Continue(())
        });
        if !tags.is_empty() {
            self.set_tags(key, &tags);
        }
        Ok(())
    }

    /// Emits the changes that would create one of the slot's entries where its key does not exist, from a cursor
    /// until `emit` breaks. Returns the cursor to resume from, or `None` at the end. The entry may be changed
    /// between calls.
    pub fn replay(
        &self,
        (slot, db): (u16, u8),
        entry: Entry<'_>,
        from: ReplayCursor,
        mut emit: impl FnMut(Change<'_>) -> ControlFlow<()>,
    ) -> Option<ReplayCursor> {
        let next = entry.replay(db, from, &mut emit);
        if next.is_none() && self.tags.heap_bytes() > 0 {
            let tags = self.tags.of(&self.hasher().key(slot, db, entry.key));
            if !tags.is_empty() {
                let _ = emit(Change::Tag { db, key: entry.key, tags: &tags });
            }
        }
        next
    }

    /// Moves a value to another key of this shard. Within a slot, the cost does not depend on a collection's size.
    pub fn rename(&mut self, from: &Key<'_>, to: &Key<'_>) -> Result<(), OutOfMemory> {
        if from.slot != to.slot || self.sink.is_copying(to.slot) {
            return self.detach(from).map_or(Ok(()), |detached| self.attach(to, detached));
        }
        self.discard(to, Cause::Replaced);
        let Some(handle) = self.find(from) else { return Ok(()) };
        let detached = self.take(handle);
        let placed = self.place(to, detached);
        let Key { db, bytes: key, .. } = *from;
        let lost = Change::Remove { db, key, cause: Cause::Evicted };
        self.sink.emit(to.slot, placed.map_or(lost, |_| Change::Rename { db, key, to_db: to.db, to: to.bytes }));
        placed.map(drop)
    }

    fn take(&mut self, handle: Handle) -> Detached {
        let tags = self.tags.of(&self.entries.key(handle));
        self.unlink(handle, Cause::Deleted);
        let heap_value = self.entries.take_heap_value(handle);
        let entry = self.entries.get(handle);
        let detached =
            Detached { kind: entry.kind, bytes: entry.value.to_vec(), heap_value, lifetime: entry.lifetime(), tags };
        self.entries.free(handle);
        detached
    }

    fn place(&mut self, key: &Key<'_>, detached: Detached) -> Result<Handle, OutOfMemory> {
        self.has_renewed_elements |= detached.lifetime.retention.without_key_renewal().renewal.is_some();
        let content = detached.heap_value.map_or(Content::Bytes(&detached.bytes), Content::Heap);
        let handle = self.store(key, None, detached.kind, content, detached.lifetime)?;
        self.tags.set(key, &detached.tags);
        Ok(handle)
    }
}
