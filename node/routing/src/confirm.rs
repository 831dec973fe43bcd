//! Waits for the tickets that hold replies back.

use ringcache_base::clock::{self, Millis};
use ringcache_engine::Progress;
use ringcache_engine::replication::{Replicator, Ticket};

use crate::forward::RECHECK;

/// Waits at most `hold_ms` in all for the tickets to be settled. Returns the labels of those whose outcome is unknown.
pub(crate) async fn confirm<L>(replicator: &Replicator, hold_ms: Millis, mut tickets: Vec<(L, Ticket)>) -> Vec<L> {
    let deadline = clock::monotonic() + hold_ms;
    let mut unknown: Vec<L> = Vec::new();
    while !tickets.is_empty() {
        let changed = replicator.changed.notified();
        let now = clock::monotonic();
        for (label, ticket) in std::mem::take(&mut tickets) {
            match ticket.progress(replicator, now) {
                Progress::Confirmed => {}
                Progress::Waiting if now <= deadline => tickets.push((label, ticket)),
                Progress::Waiting | Progress::Unknown => unknown.push(label),
            }
        }
        if !tickets.is_empty() {
            let _ = tokio::time::timeout(RECHECK, changed).await;
        }
    }
    unknown
}
