//! Stops a node gracefully: the node hands over its slots, its vote and the Raft leadership, and then announces that it
//! has left.
//!
//! This runs on the data runtime, because it looks at the shards.

use std::sync::Arc;
use std::time::Duration;

use ringcache_base::clock;
use ringcache_cluster::{Edit, View, Views};
use ringcache_control::Control;
use ringcache_engine::replication::Replicator;
use tokio::time::{Instant, sleep, timeout};

const POLL: Duration = Duration::from_millis(10);

/// Returns when the node can stop, or has waited as long as it may.
pub(crate) async fn leave(control: &Arc<Control>, replicator: &Replicator, views: &Views, stop_timeout: Duration) {
    if timeout(stop_timeout, hand_over(control, replicator, views)).await.is_err() {
        tracing::warn!("stopping before every slot has been handed over, since --stop-timeout has passed");
    }
    replicator.stop_serving();
    let announce_leave = async {
        while let Some(view) =
            views.get().filter(|view| has_staying_peer(view) && view.map.member(view.me).may_return())
        {
            if control.leader().is_none() || control.try_submit(Edit::Leave(view.me)).await.is_ok() {
                break;
            }
            sleep(POLL).await;
        }
    };
    let _ = timeout(control.failure_timeout(), announce_leave).await;
}

async fn hand_over(control: &Arc<Control>, replicator: &Replicator, views: &Views) {
    let mut leader_seen_at = Instant::now();
    while let Some(view) = views.get() {
        // The stop is announced even if no node can take over. Otherwise the other nodes would go on counting on this
        // one.
        let is_announced = view.map.member(view.me).stopping;
        let is_alone = view.peers().next().is_none();
        if is_alone || is_announced && !has_staying_peer(&view) {
            return;
        }
        if control.leader().is_some() {
            leader_seen_at = Instant::now();
        } else if leader_seen_at.elapsed() > control.failure_timeout() {
            return tracing::warn!("stopping without a handover, since no Raft leader is in reach");
        }
        if !is_announced {
            let _ = control.try_submit(Edit::Stop(view.me)).await;
        } else if replicator.has_handed_over(&view, clock::monotonic()) && control.resign(view).await {
            return;
        }
        sleep(POLL).await;
    }
}

/// Returns whether any other node is staying. If none is, there is no node to hand over to.
fn has_staying_peer(view: &View) -> bool {
    view.map.nodes().any(|(incarnation, member)| incarnation != view.me && member.is_staying())
}
