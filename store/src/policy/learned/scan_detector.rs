//! Notices a scan at once, where the model would take turnovers.
//!
//! It keeps the share of new keys that are used again, over a short time and a long one. When the first falls far below
//! the second, what the model has learnt about new keys does not hold for these.

/// The short time, as a part of the entries and in keys at least, and the long one in turnovers.
const SHORT: (usize, usize) = (64, 32);
const LONG_TURNOVERS: usize = 2;
/// The short share may be this many times lower by chance.
const TOLERANCE: f32 = 2.0;
const MIN_TRUST: f32 = 1e-3;

#[derive(Default)]
pub(super) struct ScanDetector {
    /// Since the shares were last worked out.
    new: usize,
    reused: usize,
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
        if self.new >= (entries / SHORT.0).max(SHORT.1) {
            let share = (self.reused as f32 / self.new as f32).min(1.0);
            let weight = (self.new as f32 / (LONG_TURNOVERS * entries) as f32).min(0.25);
            let (short, long) = (self.short.midpoint(share), self.long + (share - self.long) * weight);
            *self = Self { new: 0, reused: 0, short: short.max(1e-9), long: long.max(1e-3) };
        }
    }

    /// What the model's worth of a new key is to be multiplied by.
    #[inline]
    pub(super) fn trust(&self) -> f32 {
        if self.long > 0.0 { (TOLERANCE * self.short / self.long).clamp(MIN_TRUST, 1.0) } else { 1.0 }
    }
}
