//! Provides a clock that a test moves, and a way to make a command take time on it.

use std::cell::Cell;

use ringcache_base::Reply;
use ringcache_base::clock::{Clock, Millis};
use ringcache_proto::v1::ErrorCode;

pub struct ManualClock {
    monotonic_ms: Cell<Millis>,
    unix_ms: Cell<u64>,
}

/// Discards a command's result, and advances the clock when the handler writes it. To the batch, the command took that
/// long.
pub struct SlowReply<'a> {
    clock: &'a ManualClock,
    remaining_ms: Millis,
}

impl ManualClock {
    pub fn new(monotonic_ms: Millis, unix_ms: u64) -> Self {
        Self { monotonic_ms: monotonic_ms.into(), unix_ms: unix_ms.into() }
    }

    pub fn now(&self) -> Millis {
        self.monotonic_ms.get()
    }

    pub fn advance(&self, span_ms: Millis) {
        self.monotonic_ms.update(|time| time + span_ms);
        self.unix_ms.update(|time| time + span_ms);
    }

    pub fn reply_after(&self, span_ms: Millis) -> SlowReply<'_> {
        SlowReply { clock: self, remaining_ms: span_ms }
    }
}

impl Clock for ManualClock {
    fn monotonic_us(&self) -> u64 {
        self.now() * 1000
    }

    fn unix_ms(&self) -> u64 {
        self.unix_ms.get()
    }

    fn tick(&self) -> u64 {
        self.now()
    }
}

/// Defines methods of [`Reply`] that only let the time pass.
macro_rules! pass_time_in {
    ($($method:ident($($argument:ty),*)),*) => {
        $(fn $method(&mut self, $(_: $argument),*) {
            self.clock.advance(std::mem::take(&mut self.remaining_ms));
        })*
    };
}

impl Reply for SlowReply<'_> {
    pass_time_in!(null(), null_array(), data(&[u8]), integer(i64), double(f64), boolean(bool), big_number(&str));
    pass_time_in!(status(&str), text(&str), array(usize), set(usize), map(usize), pairs(usize), error(ErrorCode, &str));
}
