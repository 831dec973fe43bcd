//! The task that keeps one local copy fresh for as long as it is being read.
//!
//! Reading the key again bounds how stale a lost invalidation can leave it. It is also a use on the node, which keeps
//! the key from eviction, renews a sliding TTL, and tells the node how hot the key really is.

use std::time::{Duration, Instant};

use bytes::Bytes;
use tokio::time::sleep_until;

use crate::args::Args;
use crate::local::{Name, Snapshot};
use crate::{Ack, Client, Result, Ttl};

const MIN_READ_GAP: Duration = Duration::from_millis(5);
/// A node counts time in whole milliseconds.
const TTL_ROUNDING: Duration = Duration::from_millis(1);

pub(super) async fn keep(client: Client, name: Name, id: u64) {
    let (local, client) = (&client.shared.local, client.with_timeout(client.shared.local.max_age));
    let mut is_first = true;
    while let Some(hits) = local.take_hits(&name, id, std::mem::take(&mut is_first)) {
        // A copy's time counts from before the node read it.
        let sent_at = Instant::now();
        let snapshot = read(&client, &name.1, hits, sent_at).await.ok().flatten();
        let life = snapshot.as_ref().map_or(local.max_age, |snapshot| snapshot.good_until - sent_at);
        local.fill(&name, id, snapshot);
        sleep_until((sent_at + (life * 3 / 4).max(MIN_READ_GAP)).into()).await;
    }
}

/// Reads the key with tracking on. Returns `None` if the key needs `sync` reads or is too large to copy.
async fn read(client: &Client, key: &[u8], hits: u32, sent_at: Instant) -> Result<Option<Snapshot>> {
    let args = Args { track: true, ..Args::repeatable("HOT.GET") }.key(key).number(hits);
    let (value, ttl, is_async): (Option<Bytes>, Option<Ttl>, bool) = client.query(args).await?;
    let local = &client.shared.local;
    if !(is_async || client.ack == Some(Ack::Async)) || !local.fits(key, value.as_ref()) {
        return Ok(None);
    }
    let expires_at = match ttl {
        Some(Ttl::Expires(ttl)) => sent_at.checked_add(ttl.saturating_sub(TTL_ROUNDING)),
        _ => None,
    };
    let good_until = expires_at.into_iter().fold(sent_at + local.max_age, Instant::min);
    // The reply is a part of a whole message, which it would keep in memory.
    Ok(Some(Snapshot { value: value.as_deref().map(Bytes::copy_from_slice), expires_at, good_until }))
}
