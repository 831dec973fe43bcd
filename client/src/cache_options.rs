use std::time::Duration;

use bytes::Bytes;

use crate::BloomFilter;
use crate::client::MAX_TIMEOUT;
use crate::codec::plain::Plain;

/// "Not found" is stored for this long even if it is not to be cached, to displace an old value and answer those who wait.
pub(crate) const MIN_TTL: Duration = Duration::from_millis(1);

/// How a loaded value is cached. A [`Duration`] converts into it, as the TTL.
///
/// A stale value stays on its node for as long as it may still be used, and its age is read from the TTL that it has
/// left. So use the same options wherever one key is loaded or set.
///
/// ```
/// # use std::time::Duration;
/// let options = ringcache_client::CacheOptions::new(Duration::from_secs(300))
///     .jitter(0.1)
///     .stale_if_error(Duration::from_secs(3600))
///     .cache_not_found(Duration::from_secs(10))
///     .tag("users");
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct CacheOptions {
    pub(crate) ttl: Duration,
    jitter: f64,
    while_revalidating: Duration,
    if_error: Duration,
    /// A value that has no more than this of its TTL left is refreshed.
    pub(crate) refresh_within: Duration,
    load_time: Duration,
    not_found_ttl: Duration,
    pub(crate) tags: Vec<Bytes>,
    pub(crate) guard: Option<Box<BloomFilter>>,
    pub(crate) lease: Duration,
    pub(crate) max_load_time: Duration,
}

/// The TTL that a value has left on its node decides how it may be used. `Due` and `Stale` hold the longest remaining
/// TTL at which they apply.
pub(crate) enum Age {
    Fresh,
    /// The value may be used while it is being refreshed.
    Due(Duration),
    /// The value may be used only if the source fails.
    Stale(Duration),
}

impl CacheOptions {
    /// A value is fresh for this long, up to a year.
    pub fn new(ttl: Duration) -> Self {
        Self {
            ttl: ttl.min(MAX_TIMEOUT),
            jitter: 0.0,
            while_revalidating: Duration::ZERO,
            if_error: Duration::ZERO,
            refresh_within: Duration::ZERO,
            load_time: Duration::ZERO,
            not_found_ttl: Duration::ZERO,
            tags: Vec::new(),
            guard: None,
            lease: Duration::from_secs(3),
            max_load_time: Duration::from_secs(30),
        }
    }

    /// Shortens each TTL at random by up to this share, so that keys loaded together do not expire together.
    pub fn jitter(self, share: f64) -> Self {
        Self { jitter: fraction(share), ..self }
    }

    /// For this long after its TTL, a value is still returned while it is being [refreshed](crate#refreshing).
    pub fn stale_while_revalidate(self, time: Duration) -> Self {
        Self { while_revalidating: time.min(MAX_TIMEOUT), ..self }
    }

    /// For this long after its TTL, a value is returned in place of the loader's error.
    pub fn stale_if_error(self, time: Duration) -> Self {
        Self { if_error: time.min(MAX_TIMEOUT), ..self }
    }

    /// Refreshes a value that is read after this share of its TTL, such as 0.8.
    pub fn refresh_ahead(self, share: f64) -> Self {
        Self { refresh_within: self.ttl.mul_f64(fraction(1.0 - share)), ..self }
    }

    /// Lets each read refresh the value early, by a chance that rises towards the end of its TTL. So a key is refreshed
    /// in time if it is read often enough to matter. `load_time` is about how long a load takes.
    ///
    /// This is XFetch, by Vattani, Chierichetti and Lowenstein (VLDB 2015).
    pub fn refresh_early(self, load_time: Duration) -> Self {
        Self { load_time: load_time.min(MAX_TIMEOUT), ..self }
    }

    /// Remembers for this long that the loader returned `None`. By default it is asked again at the next read.
    pub fn cache_not_found(self, ttl: Duration) -> Self {
        Self { not_found_ttl: ttl.min(MAX_TIMEOUT), ..self }
    }

    /// Adds a tag, for [`invalidate_tag`](crate::Client::invalidate_tag).
    pub fn tag(mut self, tag: impl AsRef<[u8]>) -> Self {
        self.tags.push(Bytes::copy_from_slice(tag.as_ref()));
        self
    }

    /// Returns `None`, without a load, for a key that this filter certainly does not have. It must have every key that
    /// the source does, spelled as in the cache. While the filter does not exist, it guards nothing.
    pub fn guard(self, filter: BloomFilter) -> Self {
        Self { guard: Some(Box::new(filter)), ..self }
    }

    /// Sets how soon another process takes over from a loader that has died. The default is three seconds,
    /// and the minimum is 100 ms.
    pub fn lease(self, time: Duration) -> Self {
        Self { lease: time.clamp(Duration::from_millis(100), MAX_TIMEOUT), ..self }
    }

    /// Sets how soon another caller takes over from a loader that hangs. The default is 30 seconds. A caller that has
    /// waited three times as long in total runs its own loader.
    pub fn max_load_time(self, time: Duration) -> Self {
        Self { max_load_time: time.min(MAX_TIMEOUT), ..self }
    }

    pub(crate) fn stored_ttl(&self, plain: &Plain) -> Duration {
        let (ttl, grace) =
            if plain.is_found() { (self.ttl, self.grace()) } else { (self.not_found_ttl, Duration::ZERO) };
        (ttl.mul_f64(1.0 - self.jitter * rand::random::<f64>()) + grace).max(MIN_TTL)
    }

    pub(crate) fn age(&self, left: Duration) -> Age {
        let chance = || self.load_time.mul_f64(-(1.0 - rand::random::<f64>()).ln());
        let early = if self.load_time.is_zero() { Duration::ZERO } else { chance() };
        let (due, stale) = (self.grace() + self.refresh_within.max(early), self.grace() - self.while_revalidating);
        match left {
            _ if left > due || due.is_zero() => Age::Fresh,
            _ if left > stale || stale.is_zero() => Age::Due(due),
            _ => Age::Stale(stale),
        }
    }

    /// A value with no more than this TTL left on its node is of no use to a caller who has found none.
    pub(crate) fn unusable_within(&self) -> Duration {
        self.grace() - self.while_revalidating
    }

    fn grace(&self) -> Duration {
        self.while_revalidating.max(self.if_error)
    }
}

impl From<Duration> for CacheOptions {
    fn from(ttl: Duration) -> Self {
        Self::new(ttl)
    }
}

impl From<&Self> for CacheOptions {
    fn from(options: &Self) -> Self {
        options.clone()
    }
}

fn fraction(share: f64) -> f64 {
    if share.is_nan() { 0.0 } else { share.clamp(0.0, 1.0) }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    #[test]
    fn a_value_is_fresh_then_due_then_stale() {
        let options = CacheOptions::new(100 * SECOND).refresh_ahead(0.8);
        let options = options.stale_while_revalidate(10 * SECOND).stale_if_error(50 * SECOND);
        let stored = options.stored_ttl(&Plain(Some(Bytes::new())));
        let after = |seconds: u32| match options.age(stored - seconds * SECOND) {
            Age::Fresh => "fresh",
            Age::Due(_) => "due",
            Age::Stale(_) => "stale",
        };
        assert_eq!([79, 81, 109, 111, 149].map(after), ["fresh", "due", "due", "stale", "stale"]);
    }

    #[test]
    fn an_early_refresh_has_a_chance_of_one_in_e_a_load_time_before_the_end() {
        let options = CacheOptions::new(100 * SECOND).refresh_early(SECOND);
        let due = |left| (0..10_000).filter(|_| matches!(options.age(left), Age::Due(_))).count();
        assert!((3300..4100).contains(&due(SECOND)));
        assert_eq!(due(50 * SECOND), 0);
    }

    #[test]
    fn jitter_spreads_ttls_below_the_one_given() {
        let options = CacheOptions::new(100 * SECOND).jitter(0.2);
        let ttls: Vec<u64> = (0..2000).map(|_| options.stored_ttl(&Plain(Some(Bytes::new()))).as_secs()).collect();
        assert_eq!((ttls.iter().min(), ttls.iter().max()), (Some(&80), Some(&99)));
    }
}
