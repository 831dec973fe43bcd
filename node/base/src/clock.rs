//! The two clocks: a monotonic one for leases and timeouts, and the wall clock for deadlines of keys.

use std::time::{SystemTime, UNIX_EPOCH};

use rustix::time::{ClockId, clock_gettime};

/// Milliseconds: a span, or a reading of [`monotonic`]. Readings mean nothing on another node.
pub type Millis = u64;

/// Keeps counting while the machine is suspended, so that no lease outlives a sleep.
#[inline]
pub fn monotonic() -> Millis {
    #[cfg(target_os = "linux")]
    let time = clock_gettime(ClockId::Boottime);
    #[cfg(not(target_os = "linux"))]
    let time = clock_gettime(ClockId::Monotonic);
    time.tv_sec as u64 * 1000 + time.tv_nsec as u64 / 1_000_000
}

#[inline]
pub fn unix_ms() -> u64 {
    let time = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    time.as_secs() * 1000 + u64::from(time.subsec_millis())
}
