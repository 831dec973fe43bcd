//! Decides when the log is replaced by a snapshot.
//!
//! A snapshot is written beside the files that it replaces. So on a small disk the log must leave room for it: the snapshot
//! starts early, and if writes would still take its room, they wait until it is done.

use std::sync::atomic::Ordering::Relaxed;

use crate::Persistence;
use crate::space::Space;

/// A snapshot without keys is about this large.
const EMPTY_SNAPSHOT_BYTES: u64 = 512 << 10;
/// Less than this is not worth a snapshot to reclaim, and says nothing of how large snapshots are.
const MIN_BYTES: u64 = 1 << 20;
/// The data changes while it is saved, so a snapshot may be this many percent of what the last one suggests.
const MARGIN_PERCENT: u64 = 115;

impl Persistence {
    pub(crate) fn needs_snapshot(&self) -> bool {
        let log_limit = self.snapshot_bytes.load(Relaxed).max(self.options.compact_bytes);
        self.failure().is_some() || self.log_bytes.load(Relaxed) > log_limit || self.is_log_crowding(self.spare_bytes())
    }

    /// Returns whether most of the data has gone since the last snapshot began, as after a flush.
    pub(crate) fn has_emptied(&self) -> bool {
        let entry_bytes = self.entry_bytes();
        let peak_bytes = self.peak_entry_bytes.fetch_max(entry_bytes, Relaxed);
        peak_bytes > MIN_BYTES && entry_bytes < peak_bytes / 8
    }

    /// Asks for a snapshot if the log is taking its room. Returns whether the log must wait for that snapshot.
    pub(crate) fn make_way_for_snapshot(&self) -> bool {
        let spare_bytes = self.spare_bytes();
        let is_due = !self.is_saving() && !self.has_snapshot_failed.load(Relaxed) && self.is_log_crowding(spare_bytes);
        if is_due {
            self.files_grew.notify_one();
        }
        let round_bytes = self.durability.buffer_bytes * self.keyspace.shard_count();
        spare_bytes < 2 * round_bytes as i64 && (is_due || self.is_saving())
    }

    /// Returns whether the files are so far out of date that they should be deleted, because the next snapshot fits only
    /// in their place. Otherwise keys that were deleted long ago would come back at the next start.
    pub(crate) fn should_delete_files(&self) -> bool {
        let (spare_bytes, file_bytes) =
            (self.spare_bytes(), self.log_bytes.load(Relaxed) + self.snapshot_bytes.load(Relaxed));
        let is_outdated = match self.options.mode.has_log() {
            // With `--fsync always` no write has been taken since the failure, so the files are right about every key.
            true => self.durability.has_failed.load(Relaxed) && (!self.durability.is_strict || self.entry_bytes() == 0),
            false => self.expected_snapshot_bytes() < file_bytes / 2,
        };
        self.failure().is_some() && is_outdated && spare_bytes < 0 && spare_bytes + file_bytes as i64 >= 0
    }

    /// Learns from a snapshot that has just ended how large the next will be. Its entries took `entry_bytes` at its start.
    pub(crate) fn note_snapshot_size(&self, entry_bytes: u64, is_whole: bool) {
        self.peak_entry_bytes.store(entry_bytes, Relaxed);
        let written_bytes = self.saving_bytes.swap(0, Relaxed);
        if let entry_bytes @ MIN_BYTES.. = entry_bytes.max(self.entry_bytes()) {
            let percent = MARGIN_PERCENT * written_bytes / entry_bytes;
            let at_least = if is_whole { MARGIN_PERCENT } else { self.snapshot_percent.load(Relaxed) };
            self.snapshot_percent.store(percent.max(at_least), Relaxed);
        }
    }

    /// Returns whether writes may come to wait for the running snapshot.
    pub(crate) fn is_short_of_room(&self) -> bool {
        self.options.mode.has_log() && self.spare_bytes() < self.expected_snapshot_bytes() as i64
    }

    pub(crate) fn entry_bytes(&self) -> u64 {
        let (led, followed) = self.keyspace.led_and_followed_bytes();
        (led + followed) as u64
    }

    /// Returns whether the log has taken half of the room that a snapshot leaves it. The estimate of the snapshot errs on
    /// the large side, so one that seems a little too large is tried.
    fn is_log_crowding(&self, spare_bytes: i64) -> bool {
        let may_fit = spare_bytes > -(self.expected_snapshot_bytes() as i64 / 4);
        may_fit && self.log_bytes.load(Relaxed) as i64 > spare_bytes.max(MIN_BYTES as i64)
    }

    /// Returns the room that will be left once the running or the next snapshot has been written.
    fn spare_bytes(&self) -> i64 {
        let Ok(space) = Space::of_directory(&self.directory.0) else { return i64::MAX / 2 };
        let unwritten_bytes = self.expected_snapshot_bytes().saturating_sub(self.saving_bytes.load(Relaxed));
        space.usable_bytes(self.options.mode.has_log()) - unwritten_bytes as i64
    }

    fn expected_snapshot_bytes(&self) -> u64 {
        EMPTY_SNAPSHOT_BYTES + self.entry_bytes() / 100 * self.snapshot_percent.load(Relaxed)
    }
}
