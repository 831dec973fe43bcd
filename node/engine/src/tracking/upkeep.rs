//! Does the periodic work that no change triggers: it invalidates the tracked keys of slots that may have changed
//! unseen, and forgets lapsed fill leases and old replies.

use std::time::Duration;

use ringcache_base::clock::{self, Millis};
use ringcache_cluster::{View, Views};
use tokio::time::timeout;

use crate::copies::Admission;
use crate::replication::Replicator;
use crate::sink::Shard;

const INTERVAL: Duration = Duration::from_millis(100);

/// Runs for as long as the node does. `has_leader` says whether a Raft leader is in touch.
pub async fn run_upkeep(replicator: &Replicator, views: &Views, has_leader: impl Fn() -> bool) {
    let keyspace = &replicator.keyspace;
    let mut changes = views.changes();
    let mut charged = 0;
    loop {
        let _ = timeout(INTERVAL, changes.next()).await;
        let Some(view) = views.get() else { continue };
        let has_leader = has_leader();
        let mut used = 0;
        for mut shard in keyspace.shards() {
            invalidate_doubtful(replicator, &view, has_leader, &mut shard, clock::monotonic());
            shard.sink.replies.forget_old(clock::monotonic());
            used += shard.sink.replies.bytes();
            let observers = &mut shard.sink.observers;
            observers.leases.forget_lapsed(clock::monotonic());
            used += observers.readers.bytes() + observers.leases.bytes() + shard.sink.lock_leases.bytes();
        }
        keyspace.budget.adjust(std::mem::replace(&mut charged, used), used);
    }
}

/// Invalidates the tracked keys of every slot that may have changed without this node hearing of it. Another node may
/// be taking writes for a slot that has a new epoch, or whose lease this node has lost. Without a Raft leader, this
/// node would not hear of a new epoch.
pub(super) fn invalidate_doubtful(
    replicator: &Replicator,
    view: &View,
    has_leader: bool,
    shard: &mut Shard,
    now: Millis,
) {
    let has_quorum_lease = replicator.has_quorum_lease(now);
    for (slot, epoch) in shard.sink.observers.readers.slots() {
        let assignment = view.map.slots.get(slot);
        let is_sure = match assignment.primary == view.me {
            true => matches!(shard.sink.admit(slot, false, now), Admission::Run { .. }),
            false => has_leader,
        };
        if !(is_sure && has_quorum_lease && assignment.epoch == epoch) {
            shard.sink.observers.readers.invalidate_slot(slot);
        }
    }
}
