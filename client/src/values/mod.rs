//! Reading and writing typed values. The codec turns a value into a frame, and a large frame is stored in chunks.

mod chunks;

use std::time::Duration;

use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::codec::frame;
use crate::codec::plain::Plain;
use crate::{CacheOptions, Client, Result, SetOptions};

/// Values of any serde type, stored as the [`Codec`] says.
impl Client {
    /// The key's value, whether it is fresh or stale. One that cannot be read as a `T` is an error.
    pub async fn get_value<T: DeserializeOwned>(&self, key: impl AsRef<[u8]>) -> Result<Option<T>> {
        let plain = self.get_plain(key.as_ref()).await?;
        plain.filter(Plain::is_found).map(|plain| plain.decode()).transpose()
    }

    /// Stores a value as [`get_or_load`](Self::get_or_load) would have.
    pub async fn set_value<T: Serialize + ?Sized>(
        &self,
        key: impl AsRef<[u8]>,
        value: &T,
        options: impl Into<CacheOptions>,
    ) -> Result<()> {
        let (plain, options) = (Plain::encode(value)?, options.into());
        self.set_plain(key.as_ref(), &plain, options.stored_ttl(&plain), &options.tags).await
    }

    pub(crate) async fn get_plain(&self, key: &[u8]) -> Result<Option<Plain>> {
        let Some(stored) = self.get(key).await? else { return Ok(None) };
        self.unpack(key, stored).await
    }

    pub(crate) async fn set_plain(&self, key: &[u8], plain: &Plain, ttl: Duration, tags: &[Bytes]) -> Result<()> {
        let stored = self.pack(key, plain, ttl, tags).await?;
        self.set_with(key, stored, SetOptions::new().expiry(ttl).tags(tags)).await.map(drop)
    }

    /// What the key is to hold. Any chunks that this names have been stored.
    pub(crate) async fn pack(&self, key: &[u8], plain: &Plain, ttl: Duration, tags: &[Bytes]) -> Result<Bytes> {
        let frame = frame::encode(&self.codec, key, plain)?;
        if frame.len() <= self.codec.chunk_bytes {
            return Ok(frame);
        }
        Box::pin(chunks::store(self, key, frame, ttl, tags)).await
    }

    /// `None` if a chunk has gone.
    pub(crate) async fn unpack(&self, key: &[u8], stored: Bytes) -> Result<Option<Plain>> {
        let frame = match frame::manifest(&stored) {
            Some(manifest) => Box::pin(chunks::fetch(self, key, manifest)).await?,
            None => Some(stored),
        };
        frame.map(|frame| frame::decode(&self.codec, key, frame)).transpose()
    }
}
