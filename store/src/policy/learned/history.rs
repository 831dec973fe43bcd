//! Packs what is known of a key's past uses, and the time of the last one, into the 32 bits of its marks.
//!
//! ```text
//! marks = level:3  detail:7  time:22
//! ```
//!
//! The level is about the logarithm of the number of uses. At level zero, a key has been used once, and the detail is
//! the logarithm of its size. Otherwise it is a moving mean of the logarithms of the gaps between its uses. Both count
//! in eighths of a doubling.

use crate::policy::parts::{TIME_BITS, TURNOVER};

const LEVELS: usize = 8;
const DETAIL_BITS: u32 = 7;
const STEPS_PER_DOUBLING: u32 = 8;
/// Classes tell this many doublings of gap or size apart. A value outside that range counts as the nearest within it.
const DOUBLINGS: usize = 11;
/// The shortest gap after which a use counts as a new one. Uses that are closer together are one burst.
const MIN_GAP: u32 = TURNOVER / 8;
const MIN_BYTES: usize = 64;
/// At each level, one use in this many moves a key to the next.
const USES_PER_LEVEL: [u32; LEVELS] = [1, 1, 1, 2, 4, 8, 24, u32::MAX];

pub(super) const CLASSES: usize = LEVELS * DOUBLINGS;

#[derive(Clone, Copy)]
pub(super) struct History {
    level: u32,
    detail: u32,
}

impl History {
    /// The history of a key that has had a few uses, about a turnover apart. Keys from another policy start with it.
    pub(super) const WARM: Self = Self { level: 2, detail: (TURNOVER / MIN_GAP).ilog2() * STEPS_PER_DOUBLING };

    #[inline]
    pub(super) fn new(bytes: usize) -> Self {
        Self { level: 0, detail: steps(bytes as f32 / MIN_BYTES as f32) }
    }

    #[inline]
    pub(super) fn of(marks: u32) -> Self {
        Self { level: marks >> (TIME_BITS + DETAIL_BITS), detail: (marks >> TIME_BITS) % (1 << DETAIL_BITS) }
    }

    #[inline]
    pub(super) fn marks(self, time: u32) -> u32 {
        (self.level << DETAIL_BITS | self.detail) << TIME_BITS | time
    }

    /// Whether the key has been used only once.
    #[inline]
    pub(super) fn is_new(self) -> bool {
        self.level == 0
    }

    /// Returns the history after one more use, which came `gap` ticks after the last.
    #[inline]
    pub(super) fn after(self, gap: u32, random: impl FnOnce() -> u32) -> Self {
        let detail = steps(gap as f32 / MIN_GAP as f32);
        match self.level {
            0 => Self { level: 1, detail },
            _ if gap < MIN_GAP => self,
            level => {
                let rises = (u64::from(random()) * u64::from(USES_PER_LEVEL[level as usize])) >> 32 == 0;
                Self { level: (level + u32::from(rises)).min(LEVELS as u32 - 1), detail: self.detail.midpoint(detail) }
            }
        }
    }

    /// Returns the key's class. The model assumes that keys of one class behave alike.
    #[inline]
    pub(super) fn class(self) -> usize {
        self.level as usize * DOUBLINGS + ((self.detail / STEPS_PER_DOUBLING) as usize).min(DOUBLINGS - 1)
    }

    /// Returns the least gap that is usual for a class, or `None` if its keys have been used only once.
    pub(super) fn usual_gap(class: usize) -> Option<u32> {
        (class >= DOUBLINGS).then_some(MIN_GAP << (class % DOUBLINGS))
    }
}

/// Returns roughly the logarithm of a ratio, in eighths of a doubling, by reading the bits of the float.
#[inline]
fn steps(ratio: f32) -> u32 {
    let shift = f32::MANTISSA_DIGITS - 1 - STEPS_PER_DOUBLING.ilog2();
    (ratio.to_bits().saturating_sub(1f32.to_bits()) >> shift).min(DOUBLINGS as u32 * STEPS_PER_DOUBLING - 1)
}
