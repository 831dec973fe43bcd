//! Keeps the time at which each command of a batch runs.
//!
//! Reading the clocks exactly would add about a twentieth to a quick command. So before each command only the kernel's
//! tick is looked at, and the clocks are read if it has moved. They are also read around every command that may be slow.

use ringcache_base::clock::{Clock, MAX_TICK_MS, Millis, Now};
use ringcache_base::sabotage::Sabotage;

/// The wall clock counts milliseconds, so it is not read again within this time.
const WALL_CLOCK_GAP_US: u64 = 50;

/// Holds the latest reading of both clocks.
pub(crate) struct CommandClock<'a> {
    source: &'a dyn Clock,
    tick: u64,
    monotonic_us: u64,
    unix_ms: u64,
    unix_read_at_us: u64,
}

impl<'a> CommandClock<'a> {
    #[inline]
    pub(crate) fn new(source: &'a dyn Clock) -> Self {
        // The tick is read first. If the thread is paused after that, the next reading of the tick reveals the pause.
        let tick = source.tick();
        let monotonic_us = source.monotonic_us();
        Self { source, tick, monotonic_us, unix_ms: source.unix_ms(), unix_read_at_us: monotonic_us }
    }

    /// Reads the clocks if the last reading may be more than a tick old.
    #[inline]
    pub(crate) fn catch_up(&mut self) {
        let tick = self.source.tick();
        if tick != self.tick {
            self.tick = tick;
            self.read();
        }
    }

    pub(crate) fn read(&mut self) {
        if Sabotage::FrozenClock.is_active() {
            return;
        }
        self.monotonic_us = self.source.monotonic_us();
        if self.monotonic_us >= self.unix_read_at_us + WALL_CLOCK_GAP_US {
            self.unix_ms = self.source.unix_ms();
            self.unix_read_at_us = self.monotonic_us;
        }
    }

    #[inline]
    pub(crate) fn monotonic_us(&self) -> u64 {
        self.monotonic_us
    }

    /// Returns an upper bound on the monotonic time just after [`catch_up`](Self::catch_up). Leases are checked against
    /// this bound.
    #[inline]
    pub(crate) fn latest_ms(&self) -> Millis {
        self.monotonic_us / 1000 + MAX_TICK_MS
    }

    #[inline]
    pub(crate) fn now(&self) -> Now {
        Now { monotonic_ms: self.monotonic_us / 1000, unix_ms: self.unix_ms }
    }

    #[inline]
    pub(crate) fn unix_ms(&self) -> u64 {
        self.unix_ms
    }
}
