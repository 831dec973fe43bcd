//! A large value, as several keys.
//!
//! Chunks are named by their key and number, so a new value takes the place of the old and leaves little behind. Each
//! starts with the id of its write, so a reader that meets two writes sees a miss.

use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};

use crate::codec::frame::{MAX_VALUE_BYTES, Manifest};
use crate::{Client, Result, SetOptions};

const CHUNKS_IN_FLIGHT: usize = 8;
/// Chunks are written first, and must not expire first.
const EXTRA_TTL: Duration = Duration::from_secs(10);

/// Returns the manifest.
pub(super) async fn store(client: &Client, key: &[u8], frame: Bytes, ttl: Duration, tags: &[Bytes]) -> Result<Bytes> {
    let (id, chunk_bytes) = (rand::random::<u128>(), client.codec.chunk_bytes);
    let chunk_count = frame.len().div_ceil(chunk_bytes) as u32;
    let options = SetOptions::new().expiry(ttl + EXTRA_TTL).tags(tags);
    let writes = stream::iter(0..chunk_count).map(|number| {
        let rest = &frame[number as usize * chunk_bytes..];
        let chunk = [&id.to_le_bytes(), &rest[..rest.len().min(chunk_bytes)]].concat();
        client.set_with(name(key, number), chunk, options.clone())
    });
    writes.buffer_unordered(CHUNKS_IN_FLIGHT).try_collect::<Vec<bool>>().await?;
    Ok(Manifest { id, chunk_count }.encode())
}

pub(super) async fn fetch(client: &Client, key: &[u8], manifest: Manifest) -> Result<Option<Bytes>> {
    let reads = stream::iter(0..manifest.chunk_count).map(|number| client.get(name(key, number)));
    let (mut chunks, mut frame) = (reads.buffered(CHUNKS_IN_FLIGHT), Vec::new());
    while let Some(chunk) = chunks.try_next().await? {
        match chunk.as_ref().and_then(|chunk| chunk.strip_prefix(&manifest.id.to_le_bytes())) {
            Some(part) if frame.len() <= MAX_VALUE_BYTES => frame.extend_from_slice(part),
            _ => return Ok(None),
        }
    }
    Ok(Some(frame.into()))
}

fn name(key: &[u8], number: u32) -> Vec<u8> {
    [key, format!(":ringcache-chunk:{number}").as_bytes()].concat()
}
