/// An effect on one slot.
///
/// Changes are results rather than commands, and their deadlines are absolute, so applying them in order gives the
/// same data on any node at any later time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change<'a> {
    /// The key now holds this string.
    Put { db: u8, key: &'a [u8], value: &'a [u8], deadline_ms: Option<u64> },
    /// The key keeps its value and has a new deadline.
    Deadline { db: u8, key: &'a [u8], deadline_ms: Option<u64> },
    /// The key is gone.
    Remove { db: u8, key: &'a [u8], cause: Cause },
    /// The slot's keys in this database are gone.
    Clear { db: u8 },
}

/// Why a key went.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    Deleted,
    Expired,
    Evicted,
}

/// Receives a shard's changes, in the order in which they took effect.
pub trait ChangeSink {
    fn emit(&mut self, slot: u16, change: Change<'_>);
}
