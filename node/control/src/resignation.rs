//! How a node that is stopping gives up the Raft leadership and its vote.

use std::sync::Arc;

use ringcache_cluster::{View, voters};

use crate::Control;

impl Control {
    /// Passes on the Raft leadership. Returns whether that is done, and this node has no vote left that another node
    /// could take.
    pub async fn resign(self: &Arc<Self>, view: Arc<View>) -> bool {
        self.on_own_thread(async move |control| resign(&control, &view).await).await
    }
}

async fn resign(control: &Control, view: &View) -> bool {
    let consensus = control.consensus();
    let voters = consensus.voters();
    let me = control.profile.id;
    // A leader does nothing while it hands over, so handing over to a node that has just died would stall the cluster.
    let is_heard = |node| control.detector.lock().heard_within(node, 2 * view.map.settings.heartbeat_ms());
    let successor = view
        .map
        .nodes()
        .find(|&(node, member)| member.is_staying() && voters.contains(&member.profile.id) && is_heard(node));
    if let Some((_, successor)) = successor.filter(|_| consensus.leader() == Some(me)) {
        consensus.transfer_leadership(successor.profile.id, control.failure_timeout()).await;
        return false;
    }
    !voters::is_yet_to_be_replaced(&view.map, &voters, me)
}
