//! Judges whether the disk keeps this node from taking writes: it hangs, or it has failed under `--fsync always`. The node's
//! slots are then better off elsewhere.

use std::sync::atomic::Ordering::Relaxed;

use ringcache_base::clock::Millis;
use ringcache_cluster::Settings;

use crate::journal::Durability;

/// A disk counts as mended once it has worked for this many failure timeouts. One that was merely full recovers as soon as
/// the slots have moved away, and they would otherwise go back and forth without a pause.
const PROBATION_TIMEOUTS: u64 = 10;

#[derive(Default)]
pub(super) struct DiskHealth {
    log_turns: u64,
    /// The node has run for this long without the log's thread finishing a turn.
    stalled_ms: Millis,
    checked_at: Millis,
    failed_until: Millis,
}

impl DiskHealth {
    /// Looks at the disk. A long gap since the last look counts for little, since the whole node may have been paused.
    pub(super) fn check(&mut self, disk: &Durability, settings: &Settings, now: Millis) {
        let elapsed_ms = now.saturating_sub(std::mem::replace(&mut self.checked_at, now)).min(settings.heartbeat_ms());
        let log_turns = disk.log_turns.load(Relaxed);
        // There are no turns if there is no log, or before the node has joined.
        let is_stalled = std::mem::replace(&mut self.log_turns, log_turns) == log_turns && log_turns > 0;
        self.stalled_ms = if is_stalled { self.stalled_ms + elapsed_ms } else { 0 };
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
