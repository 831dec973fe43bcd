//! Renews the leases of stalled links over the control connections. This runs on the control runtime.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use ringcache_base::clock;
use ringcache_cluster::{Incarnation, NodeId};
use ringcache_control::Control;
use ringcache_engine::replication::{LeaseRequest, Replicator};
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep_until};

/// The serde form of this call is part of the peer protocol.
#[derive(Serialize, Deserialize)]
pub(super) enum LeaseCall {
    Lease(LeaseRequest),
}

/// Never ends. Each peer has at most one request on its way.
pub(crate) async fn renew_leases(control: Arc<Control>, replicator: Arc<Replicator>) -> String {
    let ask = async |peer: NodeId, request: LeaseRequest, time_limit: Duration| {
        if let Ok(grant) = control.peers.call(peer, &LeaseCall::Lease(request), time_limit).await {
            replicator.on_lease_grant(request, grant);
        }
        request.to
    };
    let (mut calls, mut asked) = (FuturesUnordered::new(), BTreeSet::<Incarnation>::new());
    let (mut due, mut was_stuck) = (Instant::now(), false);
    loop {
        tokio::select! {
            Some(peer) = calls.next() => {
                asked.remove(&peer);
            }
            () = sleep_until(due) => {
                let (now, failure_timeout) = (clock::monotonic(), control.failure_timeout());
                due = Instant::now() + failure_timeout / 16;
                for (peer, request) in replicator.lease_requests(now) {
                    if asked.insert(request.to) {
                        calls.push(ask(peer, request, failure_timeout / 4));
                    }
                }
                let is_stuck = replicator.is_stuck(now);
                if is_stuck && !was_stuck {
                    tracing::error!("the request threads have made no progress for too long, so this node gives up its slots");
                }
                was_stuck = is_stuck;
            }
        }
    }
}
