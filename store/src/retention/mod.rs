//! The settings that keep a key beyond its plain deadline: a pin against eviction, and a TTL that each use renews.

mod frequencies;
mod prefixes;

pub(crate) use frequencies::UseFrequencies;
pub use prefixes::PrefixRules;

/// The longest time in a [`Renewal`], about 34 years.
const MAX_SPAN_MS: u64 = (1 << (8 * SPAN_BYTES)) - 1;
const SPAN_BYTES: usize = 5;
const DEFAULT_SATURATION: u16 = 10;

const PINNED: u8 = 1;
const OF_ELEMENTS: u8 = 1 << 1;

/// The pin and the renewal of one key. An entry takes room for them only if they are not the default.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Retention {
    /// Whether the key is exempt from eviction.
    pub is_pinned: bool,
    pub renewal: Option<Renewal>,
}

/// A TTL that each use sets again, from the key's decayed frequency of use, f.
///
/// A use makes f ← f · 2^(−Δt / half-life) + 1, and then TTL = base + (max − base) · min(f / saturation, 1).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Renewal {
    pub base_ms: u64,
    pub max_ms: u64,
    pub half_life_ms: u64,
    /// The frequency at which the TTL reaches `max_ms`.
    pub saturation: u16,
    /// Whether the renewal applies to each element of a collection, instead of the key.
    pub of_elements: bool,
}

impl Renewal {
    /// Makes an adaptive TTL, or a sliding one if the two times are equal.
    pub fn new(base_ms: u64, max_ms: u64) -> Self {
        Self { base_ms, max_ms, half_life_ms: base_ms, saturation: DEFAULT_SATURATION, of_elements: false }
    }

    /// Returns the renewal if it is valid, and otherwise a message that says what is wrong.
    pub fn checked(self) -> Result<Self, &'static str> {
        if [self.base_ms, self.max_ms, self.half_life_ms].iter().any(|ms| !(1..=MAX_SPAN_MS).contains(ms)) {
            Err("a time must be from 1 ms to 34 years")
        } else if self.max_ms < self.base_ms {
            Err("the longest TTL must not be less than the base")
        } else if self.saturation == 0 {
            Err("the saturation must be from 1 to 65535")
        } else {
            Ok(self)
        }
    }

    pub(crate) fn is_sliding(self) -> bool {
        self.base_ms == self.max_ms
    }

    /// Whether a deadline has moved far enough for followers to be told. Once a key's frequency is steady, they are
    /// told at most eight times in each base TTL, however often it is read.
    pub(crate) fn is_worth_replicating(self, before_ms: Option<u64>, after_ms: u64) -> bool {
        let step_ms = self.base_ms.div_ceil(8);
        before_ms.is_none_or(|before_ms| before_ms / step_ms != after_ms / step_ms)
    }
}

/// Entries, files and peers all use one encoding: `flags:u8 saturation:u16 base:u40 max:u40 half_life:u40`,
/// little-endian. A saturation of zero means no renewal.
impl Retention {
    pub(crate) const BYTES: usize = 3 + 3 * SPAN_BYTES;

    pub(crate) fn encode(self) -> [u8; Self::BYTES] {
        let mut bytes = [0; Self::BYTES];
        bytes[0] = PINNED * u8::from(self.is_pinned);
        if let Some(Renewal { base_ms, max_ms, half_life_ms, saturation, of_elements }) = self.renewal {
            bytes[0] |= OF_ELEMENTS * u8::from(of_elements);
            bytes[1..3].copy_from_slice(&saturation.to_le_bytes());
            for (space, ms) in bytes[3..].chunks_mut(SPAN_BYTES).zip([base_ms, max_ms, half_life_ms]) {
                space.copy_from_slice(&ms.to_le_bytes()[..SPAN_BYTES]);
            }
        }
        bytes
    }

    /// Reads a retention. An invalid renewal is read as no renewal.
    #[inline]
    pub(crate) fn decode(bytes: [u8; Self::BYTES]) -> Self {
        let number = |bytes: &[u8]| bytes.iter().rfold(0, |high, &low| high << 8 | u64::from(low));
        let [base_ms, max_ms, half_life_ms] = [0, 1, 2].map(|at| number(&bytes[3 + at * SPAN_BYTES..][..SPAN_BYTES]));
        let saturation = number(&bytes[1..3]) as u16;
        let of_elements = bytes[0] & OF_ELEMENTS != 0;
        let renewal = Renewal { base_ms, max_ms, half_life_ms, saturation, of_elements }.checked().ok();
        Self { is_pinned: bytes[0] & PINNED != 0, renewal }
    }

    /// Drops a renewal of the key's own deadline. A pin and a renewal of elements stay.
    pub(crate) fn without_key_renewal(self) -> Self {
        Self { renewal: self.renewal.filter(|renewal| renewal.of_elements), ..self }
    }
}

/// How long a value that is being written is to stay. If its key is already pinned, the pin stays in any case.
#[derive(Clone, Copy, Debug, Default)]
pub struct WriteOptions {
    pub deadline_ms: Option<u64>,
    /// Whether `deadline_ms` is the key's present deadline, whose renewal is to go on. Otherwise the key's own renewal
    /// ends.
    pub keeps_ttl: bool,
    /// The retention that the write asks for.
    pub retention: Retention,
}

impl WriteOptions {
    /// Returns the terms of a write that keeps the key's TTL, given the key's present deadline.
    pub fn keeping_ttl(deadline_ms: Option<u64>) -> Self {
        Self { deadline_ms, keeps_ttl: true, ..Self::default() }
    }
}

/// An entry's deadline and retention, which together say how long it stays.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Lifetime {
    pub(crate) deadline_ms: Option<u64>,
    pub(crate) retention: Retention,
}

impl Lifetime {
    #[inline]
    pub(crate) fn has_retention(&self) -> bool {
        self.retention.is_pinned || self.retention.renewal.is_some()
    }
}
