use std::time::{Duration, SystemTime};

use bytes::Bytes;

use crate::Renewal;
use crate::args::Args;

/// When a request is answered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Ack {
    /// As soon as the primary has run it. A failover can lose the last writes.
    Async,
    /// Once every in-sync follower has what it wrote or read.
    Sync,
}

/// When a key or an element expires. A [`Duration`] or a [`SystemTime`] converts into it. Times are rounded up to a millisecond.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Expiry {
    /// Never.
    #[default]
    Never,
    /// This long after the node runs the command.
    In(Duration),
    /// At this time, by the node's clock.
    At(SystemTime),
}

impl From<Duration> for Expiry {
    fn from(ttl: Duration) -> Self {
        Self::In(ttl)
    }
}

impl From<SystemTime> for Expiry {
    fn from(time: SystemTime) -> Self {
        Self::At(time)
    }
}

impl Expiry {
    /// The word for this kind of expiry and its milliseconds, unless it is `Never`.
    pub(crate) fn spelled(self, relative: &'static str, absolute: &'static str) -> Option<(&'static str, u128)> {
        let (word, span) = match self {
            Self::Never => return None,
            Self::In(ttl) => (relative, ttl),
            Self::At(time) => (absolute, time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default()),
        };
        Some((word, span.as_nanos().div_ceil(1_000_000)))
    }
}

impl Args {
    /// Adds the option for an expiry, unless it is `Never`.
    pub(crate) fn expiry(self, expiry: Expiry) -> Self {
        match expiry.spelled("PX", "PXAT") {
            Some((word, ms)) => self.word(word).number(ms),
            None => self,
        }
    }

    pub(crate) fn expiry_or_persist(self, expiry: Expiry) -> Self {
        if expiry == Expiry::Never { self.word("PERSIST") } else { self.expiry(expiry) }
    }
}

/// A condition on the present expiry of a key or an element, for [`Client::expire_if`](crate::Client::expire_if) and
/// its namesakes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ExpireIf {
    /// It has no expiry.
    Persistent,
    /// It has an expiry.
    Expiring,
    /// The new expiry is later.
    Later,
    /// The new expiry is sooner.
    Sooner,
}

impl ExpireIf {
    /// Its option in `EXPIRE`.
    pub(crate) fn word(self) -> &'static str {
        match self {
            Self::Persistent => "NX",
            Self::Expiring => "XX",
            Self::Later => "GT",
            Self::Sooner => "LT",
        }
    }

    /// Whether it lets an expiry be removed, which counts as later than any time.
    pub(crate) fn allows_never(self) -> bool {
        matches!(self, Self::Expiring | Self::Later)
    }
}

/// The expiry and condition of a write. By default it is unconditional and the key does not expire.
///
/// ```
/// # use std::time::Duration;
/// # use ringcache_client::SetOptions;
/// let options = SetOptions::new().expiry(Duration::from_secs(30)).if_absent();
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct SetOptions {
    expiry: Expiry,
    keep_ttl: bool,
    renewal: Option<Renewal>,
    pinned: bool,
    tags: Vec<Bytes>,
    condition: Option<Condition>,
}

#[derive(Clone, Debug)]
enum Condition {
    Absent,
    Present,
    Equal(Bytes),
}

impl SetOptions {
    /// The default options.
    pub fn new() -> Self {
        Self::default()
    }

    /// Gives the key this expiry.
    pub fn expiry(self, expiry: impl Into<Expiry>) -> Self {
        Self { expiry: expiry.into(), keep_ttl: false, ..self }
    }

    /// Leaves the key's expiry as it is.
    pub fn keep_ttl(self) -> Self {
        Self { expiry: Expiry::Never, keep_ttl: true, ..self }
    }

    /// Has each use of the key set its TTL. It takes the place of any other expiry.
    pub fn renewal(self, renewal: Renewal) -> Self {
        Self { renewal: Some(renewal), ..self }
    }

    /// Keeps the key from being evicted, as [`Client::pin`](crate::Client::pin) does.
    pub fn pinned(self) -> Self {
        Self { pinned: true, ..self }
    }

    /// Replaces the key's tags, for [`Client::invalidate_tag`](crate::Client::invalidate_tag). With none, they stay.
    pub fn tags(self, tags: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Self {
        Self { tags: tags.into_iter().map(|tag| Bytes::copy_from_slice(tag.as_ref())).collect(), ..self }
    }

    /// Writes only if the key does not exist. Replaces any other condition.
    pub fn if_absent(self) -> Self {
        Self { condition: Some(Condition::Absent), ..self }
    }

    /// Writes only if the key exists. Replaces any other condition.
    pub fn if_present(self) -> Self {
        Self { condition: Some(Condition::Present), ..self }
    }

    /// Writes only if the key holds `expected`. Replaces any other condition.
    pub fn if_equal(self, expected: impl AsRef<[u8]>) -> Self {
        Self { condition: Some(Condition::Equal(Bytes::copy_from_slice(expected.as_ref()))), ..self }
    }

    pub(crate) fn append_to(self, args: Args) -> Args {
        let args = match self.renewal {
            Some(renewal) => renewal.append_to(args),
            None if self.keep_ttl => args.word("KEEPTTL"),
            None => args.expiry(self.expiry),
        };
        let args = if self.pinned { args.word("PIN") } else { args }.tags(&self.tags);
        match self.condition {
            None => args,
            Some(Condition::Absent) => args.word("NX"),
            Some(Condition::Present) => args.word("XX"),
            Some(Condition::Equal(expected)) => args.word("IFEQ").data(expected),
        }
    }
}
