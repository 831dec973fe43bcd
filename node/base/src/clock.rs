//! The two clocks: a monotonic one for leases and timeouts, and the wall clock for deadlines of keys.

use std::time::{SystemTime, UNIX_EPOCH};

use rustix::time::{ClockId, clock_gettime};

/// A duration or a reading of [`monotonic`], in milliseconds. A reading means nothing on another node.
pub type Millis = u64;

/// Reads the monotonic clock. It keeps counting while the machine is suspended, so that no lease outlives a sleep.
#[inline]
pub fn monotonic() -> Millis {
    SystemClock.monotonic_us() / 1000
}

#[inline]
pub fn unix_ms() -> u64 {
    let time = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    time.as_secs() * 1000 + u64::from(time.subsec_millis())
}

/// A reading of both clocks. The monotonic one was read first.
#[derive(Clone, Copy, Debug)]
pub struct Now {
    pub monotonic_ms: Millis,
    pub unix_ms: u64,
}

impl Now {
    pub fn read() -> Self {
        Self { monotonic_ms: monotonic(), unix_ms: unix_ms() }
    }
}

/// The clocks as commands read them, so that tests can supply their own.
pub trait Clock {
    /// Reads the same clock as [`monotonic`], in microseconds.
    fn monotonic_us(&self) -> u64;

    fn unix_ms(&self) -> u64;

    /// Returns a number that changes at least every [`MAX_TICK_MS`], and is much cheaper to read than the time.
    fn tick(&self) -> u64;
}

/// The longest period of Linux's timer.
pub const MAX_TICK_MS: Millis = 10;

pub struct SystemClock;

#[cfg(target_os = "linux")]
const MONOTONIC: ClockId = ClockId::Boottime;
#[cfg(not(target_os = "linux"))]
const MONOTONIC: ClockId = ClockId::Monotonic;

/// The coarse wall clock, unlike the coarse monotonic one, also jumps when the machine wakes from a sleep.
#[cfg(target_os = "linux")]
const COARSE: ClockId = ClockId::RealtimeCoarse;
#[cfg(not(target_os = "linux"))]
const COARSE: ClockId = ClockId::Realtime;

impl Clock for SystemClock {
    #[inline]
    fn monotonic_us(&self) -> u64 {
        let time = clock_gettime(MONOTONIC);
        time.tv_sec as u64 * 1_000_000 + time.tv_nsec as u64 / 1000
    }

    #[inline]
    fn unix_ms(&self) -> u64 {
        unix_ms()
    }

    #[inline]
    fn tick(&self) -> u64 {
        let time = clock_gettime(COARSE);
        (time.tv_sec as u64) << 30 | time.tv_nsec as u64
    }
}
