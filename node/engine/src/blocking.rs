//! Waiting, on a key's primary, until a blocked command is worth running again.

use std::time::Duration;

use bytes::Bytes;
use ringcache_base::clock;
use ringcache_cluster::Views;
use ringcache_proto::slot_of;
use ringcache_store::Access;
use tokio::time::{Instant, timeout};
use tokio_util::sync::CancellationToken;

use crate::keyspace::Keyspace;
use crate::observe::{Cue, KeyId, Turn};

/// A waiter looks for itself this often. If it sees its cue twice, the one that was woken for it must have gone.
const LOOK_INTERVAL: Duration = Duration::from_millis(500);

/// What a blocked client waits for.
pub struct Want<'a> {
    pub db: u8,
    pub key: &'a Bytes,
    pub cue: Cue,
    /// When the client began to wait, in Unix microseconds. The earliest is served first.
    pub since_us: u64,
}

/// Waits for the cue. Returns false if this node does not lead its slot, or stops leading it.
pub async fn await_cue(keyspace: &Keyspace, views: &Views, closing: &CancellationToken, want: &Want<'_>) -> bool {
    let (mut changes, Some(view)) = (views.changes(), views.get()) else { return false };
    let key = view.hasher.key(slot_of(want.key), want.db, want.key);
    let place = Place { keyspace, key: (&key).into(), turn: (want.since_us, rand::random()) };
    let mut takes_from = Some(Instant::now());
    loop {
        let (woken, patience) = {
            let (mut shard, now_ms) = (keyspace.lock_slot(key.slot), clock::unix_ms());
            if !shard.leads(key.slot) || closing.is_cancelled() {
                return false;
            }
            // First, since the look may be what finds that a lock has expired.
            let woken = shard.sink.observers.waiters.add(place.key, place.turn, want.cue);
            let kind = shard.get(&key, now_ms, Access::Update).map(|entry| entry.kind);
            let leased_until_ms =
                shard.sink.observers.leases.held_until_ms(place.key, shard.sink.copies.epoch(key.slot), now_ms);
            let (is_given, patience) = match (want.cue, leased_until_ms) {
                (Cue::Elements(wanted), _) => (kind == Some(wanted), LOOK_INTERVAL),
                (Cue::Vacancy, _) => (kind != Some(ringcache_store::Kind::Lock), LOOK_INTERVAL),
                (Cue::Fill, Some(until_ms)) => (false, Duration::from_millis(until_ms - now_ms)),
                (Cue::Fill, None) => return true,
            };
            takes_from = is_given.then(|| takes_from.unwrap_or_else(|| Instant::now() + LOOK_INTERVAL));
            if takes_from.is_some_and(|time| time <= Instant::now()) {
                return true;
            }
            (woken, patience.min(LOOK_INTERVAL))
        };
        tokio::select! {
            biased;
            Ok(()) = woken => return true,
            _ = timeout(patience, changes.next()) => {}
        }
    }
}

/// A place among a key's waiters, which is given up when this is dropped.
struct Place<'a> {
    keyspace: &'a Keyspace,
    key: KeyId,
    turn: Turn,
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        self.keyspace.lock_slot(self.key.slot).sink.observers.waiters.remove(self.key, self.turn);
    }
}
