//! Publishes changes to keys as messages. The channel is the key, and the payload is the key's database followed by the
//! change's origin. A message with an empty channel and payload stands for a flush.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use ringcache_store::Key;

use crate::{Hub, TopicKind};

/// A flush clears thousands of slots one by one. All that are cleared within this time share one message.
const FLUSH_DELAY: Duration = Duration::from_millis(20);

/// Holds the id of the tracker that made a change and does not want to hear of it, or zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Origin(pub u64);

impl Hub {
    #[inline]
    pub fn wants_changes(&self) -> bool {
        self.wants_changes.load(Relaxed)
    }

    pub fn publish_change(&self, key: &Key<'_>, origin: Origin) {
        let (registry, mut payload) = (self.registry.read(), [key.db; 9]);
        payload[1..].copy_from_slice(&origin.0.to_le_bytes());
        let matching = registry.topics(TopicKind::Changes).iter().filter(|(prefix, _)| key.bytes.starts_with(prefix));
        self.deliver(&registry, matching.map(|topic| (TopicKind::Changes, topic)), key.bytes, &payload);
    }

    /// Publishes a message for each flush. It runs for as long as the node does.
    pub async fn publish_flushes(&self) {
        loop {
            self.cleared.notified().await;
            tokio::time::sleep(FLUSH_DELAY).await;
            let _ = futures_util::FutureExt::now_or_never(self.cleared.notified());
            let registry = self.registry.read();
            self.deliver(
                &registry,
                registry.topics(TopicKind::Changes).iter().map(|topic| (TopicKind::Changes, topic)),
                &[],
                &[],
            );
        }
    }
}

/// Decodes a change's payload into its database and origin. Returns `None` for a flush.
pub fn read_change(payload: &[u8]) -> Option<(u8, Origin)> {
    let (&db, origin) = payload.split_first()?;
    Some((db, Origin(u64::from_le_bytes(*origin.first_chunk()?))))
}
