//! Estimates hit ratios with small caches that hold only keys' hashes and sizes, and run the real cache's policies.
//!
//! A cache that sees one key in n, and has one nth of the room, misses about as often as the whole (Waldspurger et al.,
//! USENIX ATC 2017). So a few small *shadows* show what other policies, or other sizes, would make of live traffic.

mod cache;
mod group;
mod probes;
mod simulation;
mod tuner;

pub use group::{Standing, Standings, z_score};
pub(crate) use probes::Probes;
pub use probes::RecordedRequest;
pub use simulation::Simulation;
pub use tuner::MIN_Z_SCORE;

/// Something that happened to a key in the real cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Event {
    Hit(EntrySummary),
    Miss,
    /// The key was written. `is_new` is true if the real cache did not have it.
    Write {
        entry: EntrySummary,
        is_new: bool,
    },
    /// The key was deleted or has expired. Evictions are not reported, since each shadow makes its own.
    Delete,
}

/// What a shadow needs to know of a real entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct EntrySummary {
    pub(crate) bytes: usize,
    pub(crate) deadline_ms: Option<u64>,
}

/// Returns the bits of a hash that are zero if its key is in a sample of one in `1 << shift`. They are in the middle,
/// because ghosts use the bits on either side.
fn sample_mask(shift: u32) -> u64 {
    ((1 << shift) - 1) << 16
}
