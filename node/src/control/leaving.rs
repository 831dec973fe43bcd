//! Stopping without harm: the node hands over its slots, its vote and the Raft leadership, and then says goodbye.

use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};

use crate::clock::{self, Millis};
use crate::cluster::{Assignment, Edit, NodeId, voters};
use crate::node::Node;
use crate::replication::{Admission, Replicator};
use crate::view::View;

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
    while let Some(view) = node.view().filter(|view| has_heirs(view)) {
        if control.leader().is_some() {
            in_touch_at = Instant::now();
        } else if in_touch_at.elapsed() > control.failure_timeout() {
            tracing::warn!("stopping without a handover, since no Raft leader is in reach");
            return;
        }
        let consensus = control.consensus();
        let (voters, me) = (consensus.voters(), control.profile.id);
        let can_lead =
            |id: &NodeId| view.map.nodes().any(|(_, member)| member.profile.id == *id && member.is_staying());
        let next_leader = voters.iter().copied().find(can_lead).filter(|_| consensus.leader() == Some(me));
        if !view.map.member(view.me).stopping {
            let _ = control.ask_leader(Edit::Stop(view.me)).await;
        } else if let Some(heir) = next_leader {
            consensus.transfer_leadership(heir, control.failure_timeout()).await;
        } else if slots_are_safe(&node.replicator, &view, clock::monotonic())
            && (!voters.contains(&me) || voters::choose(&view.map, &voters, |_| true).contains(&me))
        {
            return;
        }
        sleep(POLL).await;
    }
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
