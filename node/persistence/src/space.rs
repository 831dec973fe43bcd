//! Says how much room a disk has for keys.

use std::fs::File;
use std::io;
use std::path::Path;

use rustix::fs::StatVfs;

/// This much of the disk is left free for Raft, since the node cannot go on if Raft cannot write.
const RESERVE_BYTES: u64 = 2 << 20;
const MAX_LOG_RESERVE_BYTES: u64 = 64 << 20;

#[derive(Clone, Copy)]
pub(crate) struct Space {
    size_bytes: u64,
    free_bytes: u64,
}

impl Space {
    pub(crate) fn of_file(file: &File) -> io::Result<Self> {
        Ok(rustix::fs::fstatvfs(file)?.into())
    }

    pub(crate) fn of_directory(path: &Path) -> io::Result<Self> {
        Ok(rustix::fs::statvfs(path)?.into())
    }

    /// Returns how many more bytes a file may take, which is negative if the reserves have been eaten into.
    pub(crate) fn usable_bytes(self, leaves_room_for_log: bool) -> i64 {
        let log_bytes = if leaves_room_for_log { (self.size_bytes / 16).min(MAX_LOG_RESERVE_BYTES) } else { 0 };
        // A file system that reports no size has no limit that can be known.
        let free_bytes = if self.size_bytes == 0 { u64::MAX } else { self.free_bytes };
        free_bytes.min(1 << 62) as i64 - (RESERVE_BYTES + log_bytes) as i64
    }
}

impl From<StatVfs> for Space {
    fn from(stats: StatVfs) -> Self {
        let [size_bytes, free_bytes] =
            [stats.f_blocks, stats.f_bavail].map(|blocks| blocks.saturating_mul(stats.f_frsize));
        Self { size_bytes, free_bytes }
    }
}
