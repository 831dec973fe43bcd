//! Judges whether a disk under `--fsync always` still works. If it does not, the node's slots are better off elsewhere.

use std::sync::atomic::Ordering::Relaxed;

use ringcache_base::clock::Millis;
use ringcache_cluster::Settings;

use crate::journal::Durability;

/// A disk counts as mended once it has worked for this many failure timeouts. One that was merely full recovers as soon as
/// the slots have moved away, and they would otherwise go back and forth without a pause.
const PROBATION_TIMEOUTS: u64 = 10;

#[derive(Default)]
pub(super) struct DiskHealth {
    synced_round: u64,
    /// The node has run for this long without a round of the log being synced. Even an idle log has a round every few
    /// milliseconds.
    stalled_ms: Millis,
    checked_at: Millis,
    failed_until: Millis,
}

impl DiskHealth {
    /// Looks at the disk. A long gap since the last look counts for little, since the whole node may have been paused.
    pub(super) fn check(&mut self, disk: &Durability, settings: &Settings, now: Millis) {
        let elapsed_ms = now.saturating_sub(std::mem::replace(&mut self.checked_at, now)).min(settings.heartbeat_ms());
        let synced_round = disk.synced_round.load(Relaxed);
        let has_advanced = std::mem::replace(&mut self.synced_round, synced_round) != synced_round;
        self.stalled_ms = if has_advanced { 0 } else { self.stalled_ms + elapsed_ms };
        if disk.refuses_writes() || self.hangs(settings) {
            self.failed_until = now + PROBATION_TIMEOUTS * settings.failure_timeout_ms;
        }
    }

    /// Returns whether the disk has failed or hung, and is not yet trusted again.
    pub(super) fn has_failed(&self, now: Millis) -> bool {
        now < self.failed_until
    }

    /// Returns whether the disk has done nothing for so long that it is no longer worth waiting for.
    pub(super) fn hangs(&self, settings: &Settings) -> bool {
        self.stalled_ms > settings.max_stall_ms()
    }
}
