//! What no change brings about: readers lose a slot that this node cannot vouch for, and leases lapse.

use std::time::Duration;

use ringcache_base::clock;
use ringcache_cluster::View;
use tokio::time::timeout;

use crate::keyspace::Shard;
use crate::node::Node;
use crate::replication::Admission;

const INTERVAL: Duration = Duration::from_millis(100);

pub(crate) async fn run_upkeep(node: &Node) {
    let (keyspace, mut views, mut charged) = (&node.replicator.keyspace, node.view_changes.subscribe(), 0);
    loop {
        let _ = timeout(INTERVAL, views.changed()).await;
        let Some(view) = node.view() else { continue };
        let mut used = 0;
        for mut shard in keyspace.shards() {
            invalidate_doubtful(node, &view, &mut shard);
            let observers = &mut shard.sink.observers;
            observers.leases.forget_lapsed(clock::unix_ms());
            used += observers.readers.bytes() + observers.leases.bytes();
        }
        keyspace.budget.adjust(std::mem::replace(&mut charged, used), used);
    }
}

/// Another node may be taking writes for a slot that has a new epoch, or whose lease this one has lost. And without a
/// leader, this node would not hear of a new epoch.
fn invalidate_doubtful(node: &Node, view: &View, shard: &mut Shard) {
    let slots = shard.sink.observers.readers.slots();
    if slots.is_empty() {
        return;
    }
    let (now, has_leader) = (clock::monotonic(), node.control.leader().is_some());
    let has_quorum_lease = node.replicator.has_quorum_lease(now);
    for (slot, epoch) in slots {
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
