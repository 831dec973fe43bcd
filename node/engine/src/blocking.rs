//! Waits, on a key's primary, until a blocked command is worth running again.

use std::time::Duration;

use bytes::Bytes;
use ringcache_base::clock::Now;
use ringcache_cluster::Views;

use ringcache_store::Access;
use tokio::time::{Instant, timeout};
use tokio_util::sync::CancellationToken;

use crate::keyspace::Keyspace;
use crate::locks;
use crate::observe::{Queue, Turn, WakeCondition};

/// A waiter checks its key this often even if nothing wakes it. If two checks in a row find the condition, the waiter that
/// was woken for that condition must have gone, so this one goes ahead.
const RECHECK_INTERVAL: Duration = Duration::from_millis(500);

/// Describes what a blocked client waits for.
pub struct BlockedOn<'a> {
    pub db: u8,
    pub key: &'a Bytes,
    pub cue: WakeCondition,
    /// The client began to wait at this time, in Unix microseconds. The earliest waiter is served first.
    pub since_us: u64,
}

/// Waits for the condition. Returns false if this node does not lead the key's slot, stops leading it, or is closing.
pub async fn await_wake(keyspace: &Keyspace, views: &Views, closing: &CancellationToken, want: &BlockedOn<'_>) -> bool {
    let mut changes = views.changes();
    let Some(view) = views.get() else { return false };
    let key = view.key(want.db, want.key);
    let queue = Queue { id: (&key).into(), key: want.key.clone(), cue: want.cue };
    let place = WaiterGuard { keyspace, queue, turn: (want.since_us, rand::random()) };
    let mut go_ahead_at = Some(Instant::now());
    loop {
        let (woken, recheck_after) = {
            let mut shard = keyspace.lock_slot(key.slot);
            let now = Now::read();
            if !shard.leads(key.slot) || shard.sink.layout_version != view.layout.version || closing.is_cancelled() {
                return false;
            }
            // The waiter is added before the key is read, because the read may remove an expired lock, and that removal
            // wakes a waiter.
            let woken = shard.sink.observers.waiters.add(&place.queue, place.turn);
            locks::follow_wall_clock(&mut shard, now);
            let kind = shard.get(&key, now.unix_ms, Access::Update).map(|entry| entry.kind);
            let leased_until_ms = shard.sink.observers.leases.held_until_ms(
                place.queue.id,
                shard.sink.copies.epoch(key.slot),
                now.monotonic_ms,
            );
            let (has_cue, recheck_after) = match (want.cue, leased_until_ms) {
                (WakeCondition::Elements(wanted), _) => (kind == Some(wanted), RECHECK_INTERVAL),
                (WakeCondition::Vacancy, _) => (kind != Some(ringcache_store::Kind::Lock), RECHECK_INTERVAL),
                (WakeCondition::Fill, Some(until_ms)) => (false, Duration::from_millis(until_ms - now.monotonic_ms)),
                (WakeCondition::Fill, None) => return true,
                // A reader of a stream is not woken, since its command is always held on the primary.
                (WakeCondition::Entries | WakeCondition::GroupEntries, _) => return false,
            };
            go_ahead_at = has_cue.then(|| go_ahead_at.unwrap_or_else(|| Instant::now() + RECHECK_INTERVAL));
            if go_ahead_at.is_some_and(|time| time <= Instant::now()) {
                return true;
            }
            (woken, recheck_after.min(RECHECK_INTERVAL))
        };
        tokio::select! {
            biased;
            Ok(()) = woken => return true,
            _ = timeout(recheck_after, changes.next()) => {}
        }
    }
}

/// Holds a place among a key's waiters, and gives the place up when dropped.
struct WaiterGuard<'a> {
    keyspace: &'a Keyspace,
    queue: Queue,
    turn: Turn,
}

impl Drop for WaiterGuard<'_> {
    fn drop(&mut self) {
        self.keyspace.lock_slot(self.queue.id.slot).sink.observers.waiters.remove(&self.queue, self.turn);
    }
}
