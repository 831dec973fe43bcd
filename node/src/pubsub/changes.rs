//! Changes to keys, as messages. The channel is the key, and the payload its database and then the change's origin. A
//! message with neither stands for a flush.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use ringcache_store::Key;

use super::{Hub, Kind};
use crate::tracking::Origin;

/// A flush clears thousands of slots. Those within this time make one message.
const FLUSH_DELAY: Duration = Duration::from_millis(20);

impl Hub {
    #[inline]
    pub(crate) fn wants_changes(&self) -> bool {
        self.wants_changes.load(Relaxed)
    }

    pub(crate) fn publish_change(&self, key: &Key<'_>, origin: Origin) {
        let (registry, mut payload) = (self.registry.read(), [key.db; 9]);
        payload[1..].copy_from_slice(&origin.0.to_le_bytes());
        let matching = registry.topics(Kind::Changes).iter().filter(|(prefix, _)| key.bytes.starts_with(prefix));
        self.deliver(&registry, matching.map(|topic| (Kind::Changes, topic)), key.bytes, &payload);
    }

    pub(super) async fn publish_flushes(&self) {
        loop {
            self.cleared.notified().await;
            tokio::time::sleep(FLUSH_DELAY).await;
            let _ = futures_util::FutureExt::now_or_never(self.cleared.notified());
            let registry = self.registry.read();
            self.deliver(
                &registry,
                registry.topics(Kind::Changes).iter().map(|topic| (Kind::Changes, topic)),
                &[],
                &[],
            );
        }
    }
}

/// The database and the origin, or `None` for a flush.
pub(crate) fn read_change(payload: &[u8]) -> Option<(u8, Origin)> {
    let (&db, origin) = payload.split_first()?;
    Some((db, Origin(u64::from_le_bytes(*origin.first_chunk()?))))
}
