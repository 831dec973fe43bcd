//! Grants leases, and renews them apart from the stream when that has stalled.
//!
//! A lease normally travels with an acknowledgement. But frames and acknowledgements wait for the request threads, the
//! shards and the disk of two nodes. So when a link has been quiet for too long, its node asks over the control connection
//! instead. Nothing in this file takes a lock that a request may hold, so the control thread can call all of it.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use ringcache_base::clock::Millis;
use ringcache_cluster::{Incarnation, NodeId};
use serde::{Deserialize, Serialize};

use super::Replicator;
use super::link::Link;

/// The holder of a lease counts it this much shorter than its granter, which covers the drift between their clocks.
const DRIFT_PERCENT: u64 = 10;
const MAX_LEASE_MS: Millis = 60_000;
/// A link counts as stalled after this many heartbeats without an acknowledgement.
const STALLED_HEARTBEATS: u64 = 2;

/// What this node has promised one peer.
#[derive(Clone, Copy)]
pub(super) struct Granted {
    /// The peer may be relying on a lease from this node until then.
    pub(super) until: Millis,
    /// The peer has stopped serving whatever this version of the map takes from it.
    pub(super) version: u64,
    /// The peer last asked for a lease at this time.
    pub(super) asked_at: Millis,
}

/// Asks for a lease over the control connection. This is a peer format. A node of the first release refuses it.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct LeaseRequest {
    pub from: Incarnation,
    pub to: Incarnation,
    /// These three mean what they do in a [`FrameHeader`](super::FrameHeader).
    version: u64,
    sent_at: Millis,
    lease_ms: Millis,
}

/// Answers a [`LeaseRequest`]. This is a peer format.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct LeaseGrant {
    /// The lease ends at this time on the asking node's clock. Zero grants none.
    until: Millis,
    /// Slow work is keeping the granting node from the stream, and it will catch up by itself.
    is_busy: bool,
}

impl Replicator {
    /// Returns a request for each link that has stalled, with the node to which it must be sent.
    pub fn lease_requests(&self, now: Millis) -> Vec<(NodeId, LeaseRequest)> {
        if self.is_stuck(now) {
            return Vec::new();
        }
        let (map, links) = (self.map.load(), self.links.load());
        let stalled_ms = STALLED_HEARTBEATS * map.settings.heartbeat_ms();
        let stalled = links.values().filter(|link| {
            now > link.acknowledged_at.load(Relaxed) + stalled_ms && !link.is_closed() && map.is_up(link.peer)
        });
        let request = |link: &Link| LeaseRequest {
            from: link.me,
            to: link.peer,
            version: self.version(),
            sent_at: now,
            lease_ms: map.settings.lease_ms(),
        };
        stalled.map(|link| (map.member(link.peer).profile.id, request(link))).collect()
    }

    pub fn on_lease_request(&self, request: LeaseRequest, now: Millis) -> LeaseGrant {
        let link = self.link_to(request.from).filter(|link| link.me == request.to && !self.is_stuck(now));
        // The peer keeps its backlog for as long as it has a lease, and must drop a backlog that cannot be read.
        let link = link.filter(|link| !link.is_unreadable.load(Relaxed));
        let Some(link) = link else { return LeaseGrant::default() };
        LeaseGrant {
            until: self.grant_lease(&link, request.version, request.sent_at, request.lease_ms, now),
            is_busy: self.stalled_ms(now) > self.map.load().settings.heartbeat_ms() || link.is_applying.load(Relaxed),
        }
    }

    pub fn on_lease_grant(&self, request: LeaseRequest, grant: LeaseGrant) {
        if let Some(link) = self.link_to(request.to).filter(|link| link.me == request.from) {
            link.extend_lease(grant.until);
            link.is_peer_busy.fetch_or(grant.is_busy, Relaxed);
            self.changed.notify_waiters();
        }
    }

    /// Returns whether the request threads have made no progress for so long that the node should be replaced. It then
    /// neither asks for leases nor grants any, and must send no heartbeats.
    pub fn is_stuck(&self, now: Millis) -> bool {
        self.stalled_ms(now) > self.map.load().settings.max_stall_ms()
    }

    fn stalled_ms(&self, now: Millis) -> Millis {
        match self.ticked_at.load(Relaxed) {
            0 => 0,
            ticked_at => now.saturating_sub(ticked_at),
        }
    }

    /// Promises not to take a slot over from the peer for a while. Returns when that ends by the peer's clock, or zero.
    pub(super) fn grant_lease(
        &self,
        link: &Link,
        version: u64,
        sent_at: Millis,
        lease_ms: Millis,
        now: Millis,
    ) -> Millis {
        // Whoever raises the fence, closes the link or freezes the node takes this lock afterwards. So either they see
        // this grant, or it is not made.
        let mut granted = link.granted.lock();
        granted.asked_at = now;
        if version > granted.version {
            granted.version = version;
            self.peer_advanced();
        }
        // A peer that has not seen this node's latest promotion may believe that it still leads those slots.
        if version < self.fence.load(SeqCst) || link.is_closed() || self.is_frozen.load(SeqCst) {
            return 0;
        }
        let lease_ms = lease_ms.min(MAX_LEASE_MS);
        granted.until = granted.until.max(now + lease_ms);
        sent_at.saturating_add(lease_ms * (100 - DRIFT_PERCENT) / 100)
    }
}

#[cfg(test)]
mod tests {
    use ringcache_cluster::{Settings, Verdict};

    use crate::copies::Admission;
    use crate::testing::{Pair, START};

    /// Lets time pass while no frame is delivered. Returns whether the primary may serve at the end.
    fn stall(pair: &Pair, span_ms: u64, is_follower_ticking: bool) -> bool {
        let (primary, follower) = (&pair.primary.replicator, &pair.follower.replicator);
        for now in (START..=START + span_ms).step_by(50) {
            primary.tick(now);
            if is_follower_ticking {
                follower.tick(now);
            }
            for (_, request) in primary.lease_requests(now) {
                primary.on_lease_grant(request, follower.on_lease_request(request, now));
            }
        }
        matches!(primary.keyspace.lock(0).sink.admit(0, false, START + span_ms), Admission::Run { .. })
    }

    fn asks_to_expel(pair: &Pair) -> bool {
        pair.primary.replicator.report().unwrap().requests.iter().any(|request| request.verdict == Verdict::Expel)
    }

    #[test]
    fn a_healthy_link_asks_for_nothing() {
        assert!(Pair::new().primary.replicator.lease_requests(START + 200).is_empty());
    }

    #[test]
    fn a_busy_follower_goes_on_granting_leases_and_is_not_expelled() {
        let pair = Pair::new();
        pair.primary.put(0, "key", "value");
        assert!(stall(&pair, 9000, false));
        assert!(!asks_to_expel(&pair));
    }

    #[test]
    fn a_follower_that_is_stuck_for_good_grants_none_and_is_expelled() {
        let pair = Pair::new();
        assert!(!stall(&pair, Settings::default().max_stall_ms() + 1500, false));
        assert!(asks_to_expel(&pair));
    }

    #[test]
    fn a_follower_that_is_idle_and_yet_behind_is_expelled_without_stopping_reads() {
        let pair = Pair::new();
        pair.primary.put(0, "key", "value");
        assert!(stall(&pair, 1500, true));
        assert!(asks_to_expel(&pair));
    }

    #[test]
    fn a_promoted_follower_grants_none_to_a_primary_with_an_older_map() {
        let pair = Pair::new();
        pair.follower.apply(&pair.map_after_failover());
        assert!(!stall(&pair, 800, true));
    }
}
