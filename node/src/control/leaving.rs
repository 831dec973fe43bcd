//! Stopping without harm: the node hands over its slots, its vote and the Raft leadership, and then says goodbye.

use std::time::Duration;

use ringcache_base::clock::{self, Millis};
use ringcache_cluster::{Assignment, Edit, View, voters};
use tokio::time::{Instant, sleep, timeout};

use super::Control;
use crate::node::Node;
use crate::replication::{Admission, Replicator};

const POLL: Duration = Duration::from_millis(10);

/// Returns when the node can stop, or has waited as long as it may.
pub(crate) async fn leave(node: &Node) {
    let control = &node.control;
    if timeout(node.config.stop_timeout, hand_over(node)).await.is_err() {
        tracing::warn!("stopping before every slot has been handed over, since --stop-timeout has passed");
    }
    node.replicator.stop_serving();
    let goodbye = async {
        while let Some(view) = node.view().filter(|view| has_heirs(view) && view.map.member(view.me).may_return()) {
            if control.leader().is_none() || control.ask_leader(Edit::Leave(view.me)).await.is_ok() {
                break;
            }
            sleep(POLL).await;
        }
    };
    let _ = timeout(control.failure_timeout(), goodbye).await;
}

async fn hand_over(node: &Node) {
    let control = &node.control;
    let mut in_touch_at = Instant::now();
    while let Some(view) = node.view() {
        // Even with nobody to hand over to, the others must hear of it, or they would count on this node.
        let is_announced = view.map.member(view.me).stopping;
        let is_alone = view.map.nodes().all(|(incarnation, member)| incarnation == view.me || !member.is_up());
        if is_alone || is_announced && !has_heirs(&view) {
            return;
        }
        if control.leader().is_some() {
            in_touch_at = Instant::now();
        } else if in_touch_at.elapsed() > control.failure_timeout() {
            return tracing::warn!("stopping without a handover, since no Raft leader is in reach");
        }
        if !is_announced {
            let _ = control.ask_leader(Edit::Stop(view.me)).await;
        } else if slots_are_safe(&node.replicator, &view, clock::monotonic()) && give_up_offices(control, &view).await {
            return;
        }
        sleep(POLL).await;
    }
}

/// Passes on the Raft leadership. Returns whether that is done, and the node has no vote that another could take.
async fn give_up_offices(control: &Control, view: &View) -> bool {
    let consensus = control.consensus();
    let (voters, me) = (consensus.voters(), control.profile.id);
    // A leader does nothing while it hands over, so an heir that has just died would stall the cluster.
    let is_heard = |node| control.detector.lock().heard_within(node, 2 * view.map.settings.heartbeat_ms());
    let heir = view
        .map
        .nodes()
        .find(|&(node, member)| member.is_staying() && voters.contains(&member.profile.id) && is_heard(node));
    if let Some((_, heir)) = heir.filter(|_| consensus.leader() == Some(me)) {
        consensus.transfer_leadership(heir.profile.id, control.failure_timeout()).await;
        return false;
    }
    !voters::is_yet_to_be_replaced(&view.map, &voters, me)
}

/// Whether any other node is staying. If none is, there is nobody to hand anything to.
fn has_heirs(view: &View) -> bool {
    view.map.nodes().any(|(incarnation, member)| incarnation != view.me && member.is_staying())
}

/// Whether each slot that this node holds has a new primary at work, and an in-sync copy on a node that is staying.
pub(crate) fn slots_are_safe(replicator: &Replicator, view: &View, now: Millis) -> bool {
    let is_safe = |slot: u16, assignment: &Assignment| {
        let admission = replicator.keyspace.lock_slot(slot).sink.admit(slot, false, now);
        admission == Admission::Following { epoch: assignment.epoch }
            && assignment.in_sync().any(|copy| view.map.member(copy).is_staying())
    };
    let mut held = view.map.slots.iter().filter(|(_, assignment)| assignment.is_in_sync(view.me));
    held.all(|(mut slots, assignment)| slots.all(|slot| is_safe(slot, assignment)))
}
