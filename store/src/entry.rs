//! The read-only view of one stored key, which lookups and scans return.

use std::ops::ControlFlow;

use crate::collection::{Form, Large, Packed};
use crate::heap_value::HeapValue;
use crate::retention::Lifetime;
use crate::stream::{Place, Stream};
use crate::{Change, Collection, Kind, Retention};

/// A stored key and its value.
#[derive(Clone, Copy)]
pub struct Entry<'a> {
    pub key: &'a [u8],
    pub kind: Kind,
    /// The value's bytes. Other values are read through [`collection`](Self::collection) or
    /// [`stream`](Self::stream) instead.
    pub value: &'a [u8],
    /// The first millisecond at which the key does not exist.
    pub deadline_ms: Option<u64>,
    /// The key's own retention, without the rule of its prefix.
    pub retention: Retention,
    pub(crate) heap_value: Option<&'a HeapValue>,
}

/// How far the replay of one value has got. The default is its start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ReplayCursor {
    element: u64,
    stream: Place,
}

impl<'a> Entry<'a> {
    /// Returns the value as a collection, which is empty if the value is of another kind.
    #[inline]
    pub fn collection(&self) -> Collection<'a> {
        let form = match self.large() {
            Some(large) => Form::Large(large),
            None if self.kind.is_collection() => Form::Packed(Packed::read(self.value)),
            None => Form::Packed(Packed::default()),
        };
        Collection { kind: self.kind, form }
    }

    /// Returns the value as a stream, if it is one.
    #[inline]
    pub fn stream(&self) -> Option<&'a Stream> {
        self.heap_value?.stream()
    }

    /// Returns the collection, if it has outgrown its packed form.
    #[inline]
    pub(crate) fn large(&self) -> Option<&'a Large> {
        self.heap_value?.large()
    }

    /// Whether the key or any of its elements has expired.
    #[inline]
    pub fn is_due(&self, now_ms: u64) -> bool {
        self.due_ms().is_some_and(|due_ms| due_ms <= now_ms)
    }

    /// Whether the key has expired, or all its elements have.
    pub fn is_expired(&self, now_ms: u64) -> bool {
        let is_past = |deadline_ms: Option<u64>| deadline_ms.is_some_and(|deadline_ms| deadline_ms <= now_ms);
        is_past(self.deadline_ms) || self.is_due(now_ms) && self.collection().has_expired_whole(now_ms)
    }

    /// Whether a value that replaces this one inherits its pin and tags. An expired value passes nothing on. Nor does a
    /// lock, which is pinned only so that it is not evicted while it is held.
    pub(crate) fn is_inheritable(&self, now_ms: u64) -> bool {
        !self.kind.is_lock_like() && !self.is_expired(now_ms)
    }

    #[inline]
    pub(crate) fn lifetime(&self) -> Lifetime {
        Lifetime { deadline_ms: self.deadline_ms, retention: self.retention }
    }

    /// Returns the time at which the key or one of its elements next expires.
    #[inline]
    pub(crate) fn due_ms(&self) -> Option<u64> {
        let earliest_ms = if self.kind.is_collection() { self.collection().earliest_ms() } else { None };
        earliest_ms.map_or(self.deadline_ms, |ms| Some(ms.min(self.deadline_ms.unwrap_or(ms))))
    }

    /// Emits the changes that make this entry, as `Shard::replay` does. The tags are left out, since an entry does not
    /// know them.
    pub(crate) fn replay(
        &self,
        db: u8,
        from: ReplayCursor,
        mut emit: impl FnMut(Change<'_>) -> ControlFlow<()>,
    ) -> Option<ReplayCursor> {
        let Self { key, kind, value, deadline_ms, retention, .. } = *self;
        if !kind.is_bytes() {
            let next = match self.stream() {
                Some(stream) => stream
                    .replay(from.stream, |change| emit(Change::Stream { db, key, change }))
                    .map(|stream| ReplayCursor { stream, ..from }),
                None => self
                    .collection()
                    .scan(from.element, |element| emit(Change::PutElement { db, key, kind, element }))
                    .map(|element| ReplayCursor { element, ..from }),
            };
            if next.is_some() {
                return next;
            }
            if deadline_ms.is_some() {
                let _ = emit(Change::Deadline { db, key, deadline_ms });
            }
        } else {
            let _ = emit(Change::Put { db, key, kind, value, deadline_ms });
        }
        if self.lifetime().has_retention() {
            let _ = emit(Change::Retain { db, key, retention });
        }
        None
    }
}
