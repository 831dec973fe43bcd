//! Holds the shards' end of a link: the records that wait for one peer, and what a request must know about that peer.
//!
//! A request uses the queue while its shard is locked, so the queue has only atomics, and locks under which no other
//! lock is taken.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

use parking_lot::Mutex;
use ringcache_cluster::Incarnation;
use tokio::sync::Notify;

use crate::record::Record;

pub(crate) struct PeerQueue {
    pub(crate) peer: Incarnation,
    /// Each shard has a lane, so that writers do not contend.
    pub(crate) lanes: Box<[Lane]>,
    /// Until this time, the peer has promised not to take over from this node.
    pub(crate) lease_until: AtomicU64,
    /// This bounds the unacknowledged bytes.
    pub(crate) buffer_bytes: AtomicUsize,
    pub(crate) peer_full: AtomicBool,
    /// The peer has reached its `no-evict-quota`.
    pub(crate) peer_over_quota: AtomicBool,
    pub(crate) closed: AtomicBool,
    /// This is signalled when there may be a frame to send.
    pub(crate) wake: Notify,
}

/// Holds one shard's records for the peer. A record is identified by its *mark*, which is the total number of bytes
/// that the lane had been given once that record was added.
#[derive(Default)]
#[repr(align(128))]
pub(crate) struct Lane {
    outbox: Mutex<Outbox>,
    pub(crate) queued_bytes: AtomicUsize,
    /// The peer has applied or refused the records up to this mark.
    pub(crate) acked: AtomicU64,
    /// Records up to this mark may have been thrown away unsent.
    pub(crate) discarded: AtomicU64,
    /// For each slot, this holds the mark up to which the peer may have refused its records.
    pub(crate) refused: Mutex<BTreeMap<u16, u64>>,
}

#[derive(Default)]
pub(crate) struct Outbox {
    pub(crate) bytes: Vec<u8>,
    pub(crate) mark: u64,
    last_key: Option<Range<usize>>,
    /// Unless the peer refuses these records, they bring it in sync for these slots, each with its follower token.
    pub(crate) completes: Vec<(u16, u64)>,
}

impl PeerQueue {
    pub(crate) fn new(peer: Incarnation, shard_count: usize) -> Self {
        Self {
            peer,
            lanes: (0..shard_count).map(|_| Lane::default()).collect(),
            lease_until: AtomicU64::new(0),
            buffer_bytes: AtomicUsize::new(0),
            peer_full: AtomicBool::new(false),
            peer_over_quota: AtomicBool::new(false),
            closed: AtomicBool::new(false),
            wake: Notify::new(),
        }
    }

    /// Returns whether this node's incarnation or the peer's has ended.
    pub(crate) fn is_closed(&self) -> bool {
        self.closed.load(Relaxed)
    }

    /// Queues a record and returns its mark. The caller holds the shard, which is what orders records.
    #[inline]
    pub(crate) fn push(&self, shard: usize, slot: u16, record: Record<'_>, completes_token: Option<u64>) -> u64 {
        let lane = &self.lanes[shard];
        let outbox = &mut *lane.outbox.lock();
        let before = outbox.bytes.len();
        record.encode(slot, &mut outbox.bytes, &mut outbox.last_key);
        outbox.mark += (outbox.bytes.len() - before) as u64;
        outbox.completes.extend(completes_token.map(|token| (slot, token)));
        lane.queued_bytes.store(outbox.bytes.len(), Relaxed);
        if before == 0 {
            self.wake.notify_one();
        }
        outbox.mark
    }

    /// Returns whether writes must wait. An in-sync follower never misses a change, so a full buffer slows the primary
    /// until it drains or the follower is expelled.
    #[inline]
    pub(crate) fn is_congested(&self, shard: usize) -> bool {
        self.lanes[shard].queued_bytes.load(Relaxed) * 2 * self.lanes.len() > self.buffer_bytes.load(Relaxed)
    }
}

impl Lane {
    /// Returns the mark of the last record.
    pub(crate) fn mark(&self) -> u64 {
        self.outbox.lock().mark
    }

    /// Returns whether the slot's record at this mark may not have been applied, even if it has been acknowledged.
    pub(crate) fn may_have_lost(&self, slot: u16, mark: u64) -> bool {
        self.discarded.load(Relaxed) >= mark || self.refused.lock().get(&slot).is_some_and(|&refused| refused >= mark)
    }

    pub(crate) fn take(&self) -> Option<Outbox> {
        let mut outbox = self.outbox.lock();
        if outbox.bytes.is_empty() {
            return None;
        }
        self.queued_bytes.store(0, Relaxed);
        let next =
            Outbox { bytes: Vec::with_capacity(outbox.bytes.len().min(4096)), mark: outbox.mark, ..Outbox::default() };
        Some(std::mem::replace(&mut *outbox, next))
    }
}
