//! Notices a scan at once, which the model would take several turnovers to do.
//!
//! It measures the share of new keys that are used again, over a short window and a long one. When the first falls far
//! below the second, what the model has learnt about new keys does not hold for the present ones.

/// The short window is as many new keys as one in this many of the entries, and at least `MIN_SHORT_KEYS`.
const SHORT_SHARE: usize = 64;
const MIN_SHORT_KEYS: usize = 32;
/// The long window is this many turnovers.
const LONG_TURNOVERS: usize = 2;
/// The short window's share may be this many times lower than the long window's by chance alone.
const TOLERANCE: f32 = 2.0;
const MIN_TRUST: f32 = 1e-3;

#[derive(Default)]
pub(super) struct ScanDetector {
    /// The new keys, and the first reuses, since the shares were last computed.
    new: usize,
    reused: usize,
    /// The share of new keys that are used again, over the short window and over the long one.
    short: f32,
    long: f32,
}

impl ScanDetector {
    #[inline]
    pub(super) fn count_first_reuse(&mut self) {
        self.reused += 1;
    }

    #[inline]
    pub(super) fn count_new(&mut self, entries: usize) {
        self.new += 1;
        if self.new >= (entries / SHORT_SHARE).max(MIN_SHORT_KEYS) {
            let share = (self.reused as f32 / self.new as f32).min(1.0);
            let weight = (self.new as f32 / (LONG_TURNOVERS * entries) as f32).min(0.25);
            let (short, long) = (self.short.midpoint(share), self.long + (share - self.long) * weight);
            *self = Self { new: 0, reused: 0, short: short.max(1e-9), long: long.max(1e-3) };
        }
    }

    /// Returns the factor by which to multiply the worth that the model gives a new key.
    #[inline]
    pub(super) fn trust(&self) -> f32 {
        if self.long > 0.0 { (TOLERANCE * self.short / self.long).clamp(MIN_TRUST, 1.0) } else { 1.0 }
    }
}
