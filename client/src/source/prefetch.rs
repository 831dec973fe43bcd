//! Loads a key just before a read that comes at regular intervals.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio_util::task::AbortOnDropHandle;

use super::{Cached, Source};

const MAX_KEYS: usize = 10_000;
/// Reads that are closer together than this are one.
const MIN_GAP: Duration = Duration::from_millis(100);
/// Gaps are alike if they differ by no more than one part in this many.
const TOLERANCE: u32 = 8;

pub(super) struct Rhythms(Mutex<quick_cache::unsync::Cache<Bytes, Rhythm>>);

struct Rhythm {
    last_read: Instant,
    gap: Duration,
    _prefetch: Option<AbortOnDropHandle<()>>,
}

impl<S: Source> Cached<S> {
    /// Watches for keys that [`get`](Self::get) reads at regular intervals, among the last 10,000. After two equal gaps,
    /// such a key is loaded shortly before its next read, if it would have expired by then.
    #[must_use]
    pub fn with_prefetch(self) -> Self {
        Self { rhythms: Some(Arc::new(Rhythms(Mutex::new(quick_cache::unsync::Cache::new(MAX_KEYS))))), ..self }
    }

    pub(super) fn note_read(&self, key: &S::Key, name: &Bytes) {
        let Some(mut rhythms) = self.rhythms.as_ref().map(|rhythms| rhythms.0.lock()) else { return };
        let now = Instant::now();
        let gaps = rhythms.get(name).map(|rhythm| (now - rhythm.last_read, rhythm.gap));
        if gaps.is_some_and(|(gap, _)| gap < MIN_GAP) {
            return;
        }
        let (gap, last_gap) = gaps.unwrap_or_default();
        let prefetch = (!gap.is_zero() && gap.abs_diff(last_gap) <= gap / TOLERANCE).then(|| {
            let (layers, key, name) = (self.layers.clone(), key.clone(), name.clone());
            AbortOnDropHandle::new(tokio::spawn(async move {
                let (lead, mut options) = ((gap / 4).min(layers.options.ttl / 2), layers.options.clone());
                options.refresh_within = options.refresh_within.max(lead * 3 / 2);
                tokio::time::sleep_until((now + gap - lead).into()).await;
                // A task of its own, so that the read which it is for does not cancel it.
                tokio::spawn(async move { layers.get(&key, &name, &options).await.is_ok() });
            }))
        });
        rhythms.insert(name.clone(), Rhythm { last_read: now, gap, _prefetch: prefetch });
    }
}
