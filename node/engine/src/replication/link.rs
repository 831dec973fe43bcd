//! Holds all that a node keeps about one peer.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use ringcache_base::clock::Millis;
use ringcache_base::lock::{Rank, RankedMutex};
use ringcache_cluster::Incarnation;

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
}

impl Link {
    pub(super) fn new(me: Incarnation, peer: Incarnation, shard_count: usize, now: Millis) -> Self {
        Self {
            me,
            peer,
            queue: Arc::new(PeerQueue::new(peer, shard_count)),
            sender: RankedMutex::new(Rank::Link, Sender::new(now)),
            receiver: RankedMutex::new(Rank::Link, Receiver::new(now)),
            flushed: AtomicU64::new(0),
        }
    }

    /// Returns whether this node's incarnation or the peer's has ended.
    pub fn is_closed(&self) -> bool {
        self.queue.is_closed()
    }

    /// Returns when there may be a frame to send.
    pub async fn await_work(&self) {
        self.queue.wake.notified().await;
    }
}
