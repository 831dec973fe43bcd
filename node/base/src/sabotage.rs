//! Deliberate breaches of the rules that keep data safe, to show that the checks notice them.
//!
//! Only a build with debug assertions can be sabotaged, by naming a breach in `RINGCACHE_SABOTAGE`.
//! In a release build every check here is the constant `false`.

use std::cell::Cell;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sabotage {
    /// A primary serves without its followers' leases.
    Lease,
    /// A batch of commands reads the clock only when it begins, however long the commands take.
    FrozenClock,
    /// A follower is promoted although it is not in sync.
    InSync,
    /// A follower is told of a deletion, and keeps the key.
    Deletions,
    /// With `--fsync always`, a follower acknowledges changes that are not yet on its disk.
    FollowerDisk,
    /// A write panics after it has changed its shard.
    PanicInWrite,
    /// The log's thread panics once the node leads a key.
    PanicInLog,
}

thread_local! {
    pub static ACTIVE: Cell<Option<Sabotage>> = Cell::new(match std::env::var("RINGCACHE_SABOTAGE").as_deref() {
        Ok("lease") => Some(Sabotage::Lease),
        Ok("frozen-clock") => Some(Sabotage::FrozenClock),
        Ok("in-sync") => Some(Sabotage::InSync),
        Ok("deletions") => Some(Sabotage::Deletions),
        Ok("follower-disk") => Some(Sabotage::FollowerDisk),
        Ok("panic-in-write") => Some(Sabotage::PanicInWrite),
        Ok("panic-in-log") => Some(Sabotage::PanicInLog),
        _ => None,
    });
}

impl Sabotage {
    #[inline]
    pub fn is_active(self) -> bool {
        cfg!(debug_assertions) && ACTIVE.get() == Some(self)
    }
}
