//! What `inspect` and `analyze` learn of keys. Asking counts neither as a read nor as a use.

pub(crate) mod patterns;

use ringcache_client::{Client, Value};
use serde::Serialize;

use crate::error::{Error, Result};
use crate::transfer::insist;

#[derive(Clone, Serialize)]
pub(crate) struct Facts {
    #[serde(rename = "type")]
    pub(crate) kind: String,
    pub(crate) encoding: String,
    /// The memory of one copy.
    pub(crate) bytes: u64,
    /// A collection's elements, or any other value's bytes.
    pub(crate) length: u64,
    pub(crate) ttl_ms: Option<u64>,
    pub(crate) pinned: bool,
    /// Whether it has asked for a TTL that use extends.
    pub(crate) renews: bool,
}

impl Facts {
    /// `None` if there is no such key.
    pub(crate) async fn of(cache: &Client, key: &[u8]) -> Result<Option<Self>> {
        use Value::{Data, Integer};
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        let Value::Array(items) = insist(cache, &[b"KEY.INSPECT", key]).await?? else { return Ok(None) };
        let [
            Data(kind),
            Data(encoding),
            Integer(bytes),
            Integer(length),
            Integer(ttl_ms),
            Integer(pinned),
            Integer(renews),
            ..,
        ] = &items[..]
        else {
            return Err(Error::Refused("the node's answer is not understood; use its release of cachectl".into()));
        };
        Ok(Some(Self {
            kind: text(kind),
            encoding: text(encoding),
            bytes: bytes.unsigned_abs(),
            length: length.unsigned_abs(),
            ttl_ms: u64::try_from(*ttl_ms).ok(),
            pinned: *pinned != 0,
            renews: *renews != 0,
        }))
    }
}
