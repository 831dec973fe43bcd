//! Deliberate breaches of the replication rules, to show that the checks notice them.
//!
//! Only a build with debug assertions can be sabotaged, by `RINGCACHE_SABOTAGE=lease`, `in-sync` or `deletions`.
//! In a release build every check here is the constant `false`.

use std::cell::Cell;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sabotage {
    /// A primary serves without its followers' leases.
    Lease,
    /// A follower is promoted although it is not in sync.
    InSync,
    /// A follower is told of a deletion, and keeps the key.
    Deletions,
}

thread_local! {
    pub static ACTIVE: Cell<Option<Sabotage>> = Cell::new(match std::env::var("RINGCACHE_SABOTAGE").as_deref() {
        Ok("lease") => Some(Sabotage::Lease),
        Ok("in-sync") => Some(Sabotage::InSync),
        Ok("deletions") => Some(Sabotage::Deletions),
        _ => None,
    });
}

impl Sabotage {
    #[inline]
    pub fn is_active(self) -> bool {
        cfg!(debug_assertions) && ACTIVE.get() == Some(self)
    }
}
