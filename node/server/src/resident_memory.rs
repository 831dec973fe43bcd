//! Keeps the pages that the allocator has freed from taking a node over its memory limit.
//!
//! The allocator keeps freed pages for a moment, because reusing one is much quicker than getting a new one. But values
//! that grow free memory so fast that a moment's worth can be as large as the limit itself.

use std::io;
use std::thread;
use std::time::Duration;

use ringcache_telemetry::Stats;

/// An idle process takes about this much.
const BASE_BYTES: u64 = 20 << 20;
/// Resident memory is assumed to grow no faster than this.
const MAX_BYTES_PER_MS: u64 = 1 << 20;
const MIN_INTERVAL_MS: u64 = 10;
const MAX_INTERVAL_MS: u64 = 1000;

/// Starts a thread that calls `release_freed_pages` whenever the process is larger than it should be. It looks more often
/// as the process nears that size, and ends if the system does not report the size.
pub(crate) fn keep_within(max_memory: u64, release_freed_pages: fn()) -> io::Result<()> {
    let watch = move || {
        while let Some(Stats { resident_bytes, .. }) = Stats::of_process() {
            let room_bytes = max_memory.saturating_add(BASE_BYTES).saturating_sub(resident_bytes);
            if room_bytes == 0 {
                release_freed_pages();
            }
            thread::sleep(Duration::from_millis(
                (room_bytes / MAX_BYTES_PER_MS).clamp(MIN_INTERVAL_MS, MAX_INTERVAL_MS),
            ));
        }
    };
    thread::Builder::new().name("memory".into()).spawn(watch).map(drop)
}
