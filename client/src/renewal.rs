use std::time::Duration;

use crate::args::Args;

/// A TTL that each use sets again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub struct Renewal {
    base: Duration,
    max: Duration,
    half_life: Option<Duration>,
    saturation: Option<u16>,
}

impl Renewal {
    /// The key or element expires this long after its last use.
    pub fn sliding(ttl: Duration) -> Self {
        Self::adaptive(ttl, ttl)
    }

    /// The more the key or element has been used lately, the nearer to `max` its TTL is.
    pub fn adaptive(base: Duration, max: Duration) -> Self {
        Self { base, max, half_life: None, saturation: None }
    }

    /// Sets how soon a use counts for half. The default is the base TTL.
    pub fn half_life(self, half_life: Duration) -> Self {
        Self { half_life: Some(half_life), ..self }
    }

    /// Sets how many recent uses earn the longest TTL. The default is ten.
    pub fn saturation(self, uses: u16) -> Self {
        Self { saturation: Some(uses), ..self }
    }

    pub(crate) fn append_to(self, args: Args) -> Args {
        let ms = |span: Duration| span.as_nanos().div_ceil(1_000_000);
        let args = args.word("ADAPTIVE").number(ms(self.base)).number(ms(self.max));
        let args = self.half_life.into_iter().fold(args, |args, span| args.word("HALFLIFE").number(ms(span)));
        self.saturation.into_iter().fold(args, |args, uses| args.word("SATURATION").number(u32::from(uses)))
    }
}
