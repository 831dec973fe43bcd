use std::time::Duration;

use crate::args::Args;
use crate::{Client, Result};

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
    /// It expires this long after its last use.
    pub fn sliding(ttl: Duration) -> Self {
        Self::adaptive(ttl, ttl)
    }

    /// The more it has been used lately, the nearer to `max` its TTL is.
    pub fn adaptive(base: Duration, max: Duration) -> Self {
        Self { base, max, half_life: None, saturation: None }
    }

    /// How soon a use counts for half. By default, the base TTL.
    pub fn half_life(self, half_life: Duration) -> Self {
        Self { half_life: Some(half_life), ..self }
    }

    /// How many recent uses earn the longest TTL. By default, ten.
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

/// Pins, and TTLs that follow use. Each returns whether the key exists.
impl Client {
    /// Keeps the key from being evicted, until it is unpinned, deleted or expires. Past the node's quota for pins, this
    /// fails with [`Error::OutOfMemory`](crate::Error::OutOfMemory).
    pub async fn pin(&self, key: impl AsRef<[u8]>) -> Result<bool> {
        self.query(Args::write("PIN").key(key)).await
    }

    /// Lets the key be evicted again.
    pub async fn unpin(&self, key: impl AsRef<[u8]>) -> Result<bool> {
        self.query(Args::write("UNPIN").key(key)).await
    }

    /// Has each use of the key set its TTL, until it is given another expiry.
    pub async fn renew(&self, key: impl AsRef<[u8]>, renewal: Renewal) -> Result<bool> {
        self.query(renewal.append_to(Args::write("RENEW").key(key))).await
    }

    /// Has each use of an element of the key's collection set that element's TTL.
    pub async fn renew_elements(&self, key: impl AsRef<[u8]>, renewal: Renewal) -> Result<bool> {
        self.query(renewal.append_to(Args::write("RENEW").key(key)).word("ELEMENTS")).await
    }

    /// Undoes [`renew`](Self::renew) or [`renew_elements`](Self::renew_elements). The present deadlines stay.
    pub async fn stop_renewing(&self, key: impl AsRef<[u8]>) -> Result<bool> {
        self.query(Args::write("RENEW").key(key).word("OFF")).await
    }
}
