//! The stream of changes that a shard emits, from which followers, the log and observers are fed.

use crate::stream::StreamChange;
use crate::{Element, ElementId, Key, Kind, Retention, Tag};

/// One effect on the data of one slot.
///
/// Changes are results rather than commands, and their deadlines are absolute, so applying them in order gives the
/// same data on any node at any later time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change<'a> {
    /// The key now holds these bytes. The kind is one of plain bytes.
    Put { db: u8, key: &'a [u8], kind: Kind, value: &'a [u8], deadline_ms: Option<u64> },
    /// Part of the key's bytes is overwritten. Zeros fill any gap before it.
    Patch { db: u8, key: &'a [u8], kind: Kind, offset: usize, bytes: &'a [u8] },
    /// The key's collection now has this element. The collection is created if it does not exist.
    PutElement { db: u8, key: &'a [u8], kind: Kind, element: Element<'a> },
    /// The element is gone. If it was the collection's last, a `Remove` of the key follows.
    RemoveElement { db: u8, key: &'a [u8], kind: Kind, id: ElementId<'a>, cause: Cause },
    /// The elements of a list or a sorted set from `first` to `last`, both included, are deleted. If none is left, a
    /// `Remove` of the key follows. The ends are not ranks, so a copy that is still being built can apply this too. There
    /// were `len` of them, which only tells a follower how much work to expect.
    RemoveRange { db: u8, key: &'a [u8], kind: Kind, first: ElementId<'a>, last: ElementId<'a>, len: u16 },
    /// The key's stream is created or changed. This needs feature level 2.
    Stream { db: u8, key: &'a [u8], change: StreamChange<'a> },
    /// The key keeps its value and has a new deadline.
    Deadline { db: u8, key: &'a [u8], deadline_ms: Option<u64> },
    /// A use has moved the deadline of the key, or of one of its elements. The value has not been written to.
    Renew { db: u8, key: &'a [u8], element: Option<ElementId<'a>>, deadline_ms: u64 },
    /// The key now has this retention of its own. No other change alters it until the key is removed.
    Retain { db: u8, key: &'a [u8], retention: Retention },
    /// The key has these tags and no others. No other change alters them until the key is removed.
    Tag { db: u8, key: &'a [u8], tags: &'a [Tag] },
    /// The key's value, deadline, retention and tags now belong to another key of the slot, which did not exist.
    Rename { db: u8, key: &'a [u8], to_db: u8, to: &'a [u8] },
    /// The key is gone.
    Remove { db: u8, key: &'a [u8], cause: Cause },
    /// The slot's keys in this database are gone.
    Clear { db: u8 },
}

/// Why a key or an element was removed. The numbers are part of the peer and the stored formats.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    Deleted = 0,
    Expired = 1,
    Evicted = 2,
    /// It was removed to make way for what the next changes write.
    Replaced = 3,
}

/// Receives a shard's changes, in the order in which they took effect.
pub trait ChangeSink {
    fn emit(&mut self, slot: u16, change: Change<'_>);

    /// Reports that a command is deleting this key. It is called even if the key is missing and no change follows.
    fn deleting(&mut self, _key: &Key<'_>) {}

    /// Reports that the slot's keys in a database are being cleared, even if there are none.
    fn clearing(&mut self, _slot: u16, _db: u8) {}

    /// Whether every consumer of the changes understands [`Change::RemoveRange`]. If not, the shard emits a change for
    /// each element instead.
    fn accepts_ranges(&self) -> bool {
        true
    }

    /// Whether the changes go to a copy of the slot that is still being built. Such a copy may lack the source of a
    /// `Rename`, so the shard emits the whole value instead.
    fn is_copying(&self, _slot: u16) -> bool {
        false
    }
}
