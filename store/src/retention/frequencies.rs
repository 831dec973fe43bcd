//! Remembers the decayed frequencies of use from which adaptive TTLs are computed.
//!
//! Only the primary has them, and it may forget them, because a deadline shows roughly what frequency gave it. So they
//! take no room in an entry or an element, and a read replicates none of them.

use super::Renewal;
use crate::policy::Ghosts;

const MIN_REMEMBERED: usize = 1024;

#[derive(Default)]
pub(crate) struct UseFrequencies {
    /// Each note is the low bits of the time of the last use, and then the bits of the frequency.
    notes: Ghosts<u64>,
}

impl UseFrequencies {
    pub(crate) const BYTES_EACH: usize = Ghosts::<u64>::BYTES_EACH;

    #[inline]
    pub(crate) fn heap_bytes(&self) -> usize {
        self.notes.heap_bytes()
    }

    /// Counts a use of a key or an element that has this deadline, and returns its new deadline. `room` is how many
    /// frequencies to remember.
    pub(crate) fn renew(
        &mut self,
        hash: u64,
        renewal: Renewal,
        deadline_ms: Option<u64>,
        now_ms: u64,
        room: usize,
    ) -> u64 {
        if renewal.is_sliding() {
            return now_ms + renewal.base_ms;
        }
        self.notes.set_capacity(room.max(MIN_REMEMBERED).max(self.notes.capacity()));
        let range_ms = (renewal.max_ms - renewal.base_ms) as f64;
        let saturation = f64::from(renewal.saturation);
        let frequency = match (self.notes.take(hash), deadline_ms) {
            (_, None) => 0.0,
            (Some(note), _) => {
                let elapsed_ms = ((now_ms as u32).wrapping_sub((note >> 32) as u32) as i32).max(0);
                f64::from(f32::from_bits(note as u32)) * (-f64::from(elapsed_ms) / renewal.half_life_ms as f64).exp2()
            }
            // The frequency has been forgotten, so it is worked out from the deadline.
            (None, Some(ms)) => saturation * (ms.saturating_sub(now_ms + renewal.base_ms) as f64 / range_ms).min(1.0),
        } + 1.0;
        self.notes.add(hash, now_ms << 32 | u64::from((frequency as f32).to_bits()));
        now_ms + renewal.base_ms + (range_ms * (frequency / saturation).min(1.0)).round() as u64
    }
}
