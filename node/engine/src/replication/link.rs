//! Holds all that a node keeps about one peer.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};

use parking_lot::Mutex;
use ringcache_base::clock::Millis;
use ringcache_base::lock::{Rank, RankedMutex};
use ringcache_cluster::Incarnation;

use super::leases::Granted;
use super::receiver::Receiver;
use super::sender::Sender;
use crate::peer_queue::PeerQueue;

/// A link lasts as long as both incarnations, through any number of connections.
pub struct Link {
    pub me: Incarnation,
    pub peer: Incarnation,
    pub(super) queue: Arc<PeerQueue>,
    pub(super) sender: RankedMutex<Sender>,
    pub(super) receiver: RankedMutex<Receiver>,
    /// The peer has everything that this node wrote before this version of the map.
    pub(super) flushed: AtomicU64,
    /// This is a leaf lock, since the control thread takes it too.
    pub(super) granted: Mutex<Granted>,
    /// The peer's last acknowledgement arrived at this time.
    pub(super) acknowledged_at: AtomicU64,
    /// Since the last tick, the peer has said that slow work keeps it from the stream.
    pub(super) is_peer_busy: AtomicBool,
    /// This node is applying a large change from the peer in steps.
    pub(super) is_applying: AtomicBool,
    /// The peer's stream has stopped at a record that this node cannot read.
    pub(super) is_unreadable: AtomicBool,
}

impl Link {
    pub(super) fn new(me: Incarnation, peer: Incarnation, shard_count: usize, now: Millis) -> Self {
        Self {
            me,
            peer,
            queue: Arc::new(PeerQueue::new(peer, shard_count)),
            sender: RankedMutex::new(Rank::Link, Sender::new(now)),
            receiver: RankedMutex::new(Rank::Link, Receiver::default()),
            flushed: AtomicU64::new(0),
            granted: Mutex::new(Granted { until: 0, version: 0, asked_at: now }),
            acknowledged_at: AtomicU64::new(now),
            is_peer_busy: AtomicBool::new(false),
            is_applying: AtomicBool::new(false),
            is_unreadable: AtomicBool::new(false),
        }
    }

    /// Returns whether this node's incarnation or the peer's has ended.
    pub fn is_closed(&self) -> bool {
        self.queue.is_closed()
    }

    /// Takes a lease that the peer has granted until this time.
    pub(super) fn extend_lease(&self, until: Millis) {
        let _not_closing = self.granted.lock();
        if !self.is_closed() {
            self.queue.lease_until.fetch_max(until, Relaxed);
        }
    }

    /// Ends the leases in both directions: none is held from now on, and none is granted.
    pub(super) fn close(&self) {
        let _not_granting = self.granted.lock();
        self.queue.closed.store(true, SeqCst);
        self.queue.lease_until.store(0, Relaxed);
    }

    /// Returns when there may be a frame to send.
    pub async fn await_work(&self) {
        self.queue.wake.notified().await;
    }
}
