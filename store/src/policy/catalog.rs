//! Lists the eviction policies, and finds one by its name.

use std::fmt;
use std::str::FromStr;

use super::score::{Score, Weights};
use super::{Policy, Residents};

/// Declares each algorithm once: its variant, its name and its type.
macro_rules! algorithms {
    ($($variant:ident $name:literal $policy:ty,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(super) enum Algorithm {
            $($variant,)*
            Score(Weights),
        }

        const ALGORITHMS: &[(&str, Algorithm)] =
            &[$(($name, Algorithm::$variant),)* ("score", Algorithm::Score(Weights::DEFAULT))];

        impl Algorithm {
            pub(super) fn build<R: Residents>(self) -> Box<dyn Policy<R>> {
                match self {
                    $(Self::$variant => Box::<$policy>::default(),)*
                    Self::Score(weights) => Box::new(Score::new(weights)),
                }
            }
        }
    };
}

algorithms! {
    Lru "lru" super::lru::Lru,
    Mru "mru" super::mru::Mru,
    Fifo "fifo" super::fifo::Fifo,
    Random "random" super::random::Random,
    Lfu "lfu" super::lfu::Lfu,
    Decay "decay" super::decay::Decay,
    Deadline "deadline" super::deadline::Deadline,
    Clock "clock" super::clock::Clock,
    ClockPro "clock-pro" super::clock_pro::ClockPro,
    Slru "slru" super::slru::Slru,
    Midpoint "midpoint" super::midpoint::Midpoint,
    TwoQ "2q" super::two_q::TwoQ,
    MultiQueue "mq" super::mq::MultiQueue,
    Arc "arc" super::arc::Arc,
    Car "car" super::car::Car,
    Lirs "lirs" super::lirs::Lirs,
    TinyLfu "w-tinylfu" super::tiny_lfu::TinyLfu,
    S3Fifo "s3-fifo" super::s3_fifo::S3Fifo,
    Learned "learned" super::learned::Learned,
}

/// Redis's names for its policies. Its LFU counts decay, so those names map to `decay`.
const REDIS_NAMES: [(&str, Algorithm, Scope); 8] = [
    ("allkeys-lru", Algorithm::Lru, Scope::All),
    ("allkeys-lfu", Algorithm::Decay, Scope::All),
    ("allkeys-random", Algorithm::Random, Scope::All),
    ("volatile-lru", Algorithm::Lru, Scope::Expiring),
    ("volatile-lfu", Algorithm::Decay, Scope::Expiring),
    ("volatile-random", Algorithm::Random, Scope::Expiring),
    ("volatile-ttl", Algorithm::Deadline, Scope::Expiring),
    ("noeviction", Algorithm::Fifo, Scope::Nothing),
];

/// Which keys may be evicted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Scope {
    All,
    Expiring,
    Nothing,
}

/// An eviction policy, with the name that it was configured by.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Eviction {
    name: &'static str,
    pub(super) algorithm: Algorithm,
    pub(super) scope: Scope,
}

impl Eviction {
    /// Switches to whichever candidate does best on the traffic. It starts as the first candidate.
    pub const AUTO: Self = Self::of("auto", Algorithm::Learned);
    pub(crate) const S3_FIFO: Self = Self::of("s3-fifo", Algorithm::S3Fifo);
    /// The policies that `auto` chooses among.
    pub(crate) const CANDIDATES: [Self; 5] = [
        Self::of("learned", Algorithm::Learned),
        Self::S3_FIFO,
        Self::of("lirs", Algorithm::Lirs),
        Self::of("w-tinylfu", Algorithm::TinyLfu),
        Self::of("lru", Algorithm::Lru),
    ];

    const fn of(name: &'static str, algorithm: Algorithm) -> Self {
        Self { name, algorithm, scope: Scope::All }
    }

    /// Returns each algorithm under its own name, and `auto`.
    pub fn all() -> impl Iterator<Item = Self> {
        ALGORITHMS.iter().map(|&(name, algorithm)| Self::of(name, algorithm)).chain([Self::AUTO])
    }

    fn with_redis_names() -> impl Iterator<Item = Self> {
        Self::all().chain(REDIS_NAMES.map(|(name, algorithm, scope)| Self { name, algorithm, scope }))
    }

    /// Whether the policy evicts at all.
    pub fn evicts(self) -> bool {
        self.scope != Scope::Nothing
    }

    /// Whether the policy may evict keys that have no deadline.
    #[inline]
    pub fn evicts_any_key(self) -> bool {
        self.scope == Scope::All
    }
}

impl Default for Eviction {
    fn default() -> Self {
        Self::AUTO
    }
}

impl fmt::Display for Eviction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.algorithm {
            Algorithm::Score(weights) if weights != Weights::DEFAULT => write!(f, "{}:{weights}", self.name),
            _ => f.write_str(self.name),
        }
    }
}

impl FromStr for Eviction {
    type Err = String;

    /// Finds a policy by its name, in which case, hyphens and underscores do not matter.
    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim().to_ascii_lowercase();
        if let Some(weights) = text.strip_prefix("score:") {
            return Ok(Self::of("score", Algorithm::Score(weights.parse()?)));
        }
        let bare = |name: &str| name.replace(['-', '_'], "");
        Self::with_redis_names().find(|policy| bare(policy.name) == bare(&text)).ok_or_else(|| {
            let names: Vec<&str> = Self::with_redis_names().map(|policy| policy.name).collect();
            format!("expected one of {}", names.join(", "))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_policy_is_read_back_from_its_name() {
        let weighted = ["score:0.5/0.25/0.25", "score:0.2/0.7/0.1/unscaled"].map(|name| name.parse().unwrap());
        for policy in Eviction::with_redis_names().chain(weighted).chain(Eviction::CANDIDATES) {
            assert_eq!(policy.to_string().parse(), Ok(policy));
        }
        assert_eq!("S3FIFO".parse(), Ok(Eviction::S3_FIFO));
        assert!("score:0.5/0.7/0.1".parse::<Eviction>().unwrap_err().ends_with("not 1.3"));
        assert!(
            ["score:", "score:1/0", "score:nan/0/1", "score:-1/1/1"]
                .iter()
                .all(|name| name.parse::<Eviction>().is_err())
        );
    }
}
