//! Adds, replaces and removes the elements of a collection, through an [`Editor`].

use smallvec::SmallVec;

use super::{Access, Shard};
use crate::collection::{Large, Packed};
use crate::heap_value::HeapValue;
use crate::memory::{Content, Handle};
use crate::{Cause, Change, ChangeSink, Collection, Element, ElementId, Key, Kind, OutOfMemory, Renewal};

/// A collection that is open for changes, and need not exist yet. Its key is looked up once for all the changes.
pub struct Editor<'a, S: ChangeSink> {
    pub(super) shard: &'a mut Shard<S>,
    pub(super) key: Key<'a>,
    pub(super) kind: Kind,
    /// The collection's entry, if it exists. The handle stays valid because compaction waits until the editor is
    /// dropped.
    pub(super) handle: Option<Handle>,
    /// The renewal that applies to each element.
    pub(super) renewal: Option<Renewal>,
    /// Whether the key's prefix lets single elements be evicted.
    pub(super) evicts_elements: bool,
}

impl<S: ChangeSink> Shard<S> {
    /// Opens the key's collection, after removing its expired elements. Returns `None` if the key holds another kind.
    #[inline]
    pub fn edit<'a>(&'a mut self, key: Key<'a>, kind: Kind, now_ms: u64) -> Option<Editor<'a, S>> {
        let handle = self.look_up(&key, now_ms, Access::Edit);
        handle
            .is_none_or(|handle| self.entries.kind(handle) == kind)
            .then(|| Editor::new(self, key, kind, handle).with_rules())
    }

    /// Opens the key's collection, and leaves in it what has expired. A value of another kind is removed first.
    pub(super) fn edit_without_expiring<'a>(&'a mut self, key: Key<'a>, kind: Kind) -> Editor<'a, S> {
        let mut handle = self.find(&key);
        if let Some(other) = handle.take_if(|&mut handle| self.entries.kind(handle) != kind) {
            self.drop_entry(other, Cause::Replaced);
        }
        Editor::new(self, key, kind, handle)
    }
}

impl<'a, S: ChangeSink> Editor<'a, S> {
    #[inline]
    pub(super) fn new(shard: &'a mut Shard<S>, key: Key<'a>, kind: Kind, handle: Option<Handle>) -> Self {
        Self { shard, key, kind, handle, renewal: None, evicts_elements: false }
    }

    /// Returns the collection as it is now, for reading.
    #[inline]
    pub fn view(&self) -> Collection<'_> {
        self.handle.map_or(Collection::empty(self.kind), |handle| self.shard.entries.get(handle).collection())
    }

    pub fn kind(&self) -> Kind {
        self.kind
    }

    #[inline]
    pub fn sink(&mut self) -> &mut S {
        &mut self.shard.sink
    }

    /// Adds or replaces an element, making the collection if need be. Returns whether the element is new.
    #[inline]
    pub fn put(&mut self, element: &Element<'_>) -> Result<bool, OutOfMemory> {
        let has_rules = self.renewal.is_some() || self.evicts_elements;
        let deadline_ms = if has_rules { self.deadline_of_write(element) } else { element.deadline_ms };
        let element = Element { deadline_ms, ..*element };
        let was_absent = self.handle.is_none();
        let had = self.set(element.id(), Some(&element))?;
        let Key { slot, db, bytes: key, .. } = self.key;
        self.shard.sink.emit(slot, Change::PutElement { db, key, kind: self.kind, element });
        if was_absent && self.shard.may_renew(None) {
            self.handle = self.handle.map(|handle| self.shard.renew(&self.key, handle));
        }
        Ok(!had)
    }

    /// Deletes an element, and the key with its last one. Returns whether there was such an element.
    #[inline]
    pub fn remove(&mut self, id: ElementId<'_>) -> bool {
        self.remove_for(id, Cause::Deleted)
    }

    /// Deletes the element that has this rank, after showing it to `see`.
    #[inline]
    pub fn remove_at(&mut self, rank: usize, see: impl FnOnce(Element<'_>)) {
        let Some(element) = self.view().at(rank) else { return };
        let name = SmallVec::<[u8; 64]>::from_slice(element.name);
        let order = element.order;
        see(element);
        self.remove(ElementId { name: &name, order });
    }

    pub(super) fn remove_for(&mut self, id: ElementId<'_>, cause: Cause) -> bool {
        let Key { slot, db, bytes: key, .. } = self.key;
        let kind = self.kind;
        let is_last = self.view().len() <= 1;
        let removed = if is_last { Ok(self.view().get(id).is_some()) } else { self.set(id, None) };
        match removed {
            Ok(false) => return false,
            Ok(true) => self.shard.sink.emit(slot, Change::RemoveElement { db, key, kind, id, cause }),
            // There is no memory even for a smaller cell, so the whole key is evicted, which a cache may always do.
            Err(OutOfMemory) => self.drop_key(Cause::Evicted),
        }
        if is_last {
            self.drop_key(Cause::Deleted);
        }
        true
    }

    pub(super) fn drop_key(&mut self, cause: Cause) {
        if let Some(handle) = self.handle.take() {
            self.shard.drop_entry(handle, cause);
        }
    }

    /// Stores `new` as the element `id`, or removes that element if `new` is `None`. Returns whether it existed before.
    /// No change is emitted.
    #[inline]
    pub(super) fn set(&mut self, id: ElementId<'_>, new: Option<&Element<'_>>) -> Result<bool, OutOfMemory> {
        let Some(had) = self.edit_large(|large| large.set(id, new)) else { return self.set_packed(id, new) };
        if let Some((handle, deadline_ms)) = self.handle.zip(new.and_then(|new| new.deadline_ms)) {
            self.shard.entries.defer(handle, deadline_ms);
        }
        Ok(had)
    }

    /// Changes the collection if it is large, and tells the policy of its new size. No change is emitted.
    #[inline]
    pub(super) fn edit_large<T>(&mut self, edit: impl FnOnce(&mut Large) -> T) -> Option<T> {
        self.shard.edit_heap_value(self.handle?, |value| match value {
            HeapValue::Collection(large) => Some(edit(large)),
            HeapValue::Stream(_) => None,
        })?
    }

    fn set_packed(&mut self, id: ElementId<'_>, new: Option<&Element<'_>>) -> Result<bool, OutOfMemory> {
        let Self { shard, key, kind, handle, .. } = self;
        let mut bytes = std::mem::take(&mut shard.scratch);
        let entry = handle.map(|handle| shard.entries.get(handle));
        let packed = entry.map_or(Packed::default(), |entry| Packed::read(entry.value));
        let had = packed.edit(*kind, id, new, &mut bytes);
        let lifetime = entry.map(|entry| entry.lifetime()).unwrap_or_default();
        let content = match (new, Packed::read(&bytes)) {
            (Some(new), edited) if !edited.is_small(*kind, new) => {
                let large = Box::new(HeapValue::Collection(Large::new(*kind, shard.hasher(), edited.iter())));
                *handle = Some(shard.store(key, *handle, *kind, Content::Heap(large), lifetime)?);
                // The buffer may have grown by a long element, so it is not kept.
                return Ok(had);
            }
            _ => Content::Bytes(&bytes),
        };
        if had || new.is_some() {
            *handle = Some(shard.store(key, *handle, *kind, content, lifetime)?);
        }
        shard.scratch = bytes;
        Ok(had)
    }
}

impl<S: ChangeSink> Drop for Editor<'_, S> {
    #[inline]
    fn drop(&mut self) {
        self.shard.compact();
    }
}
