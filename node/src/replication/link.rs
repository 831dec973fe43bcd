//! All that a node keeps about one peer.
//!
//! Locks are taken in this order: the replicator's state, a link's sender or receiver, a shard, an outbox.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

use parking_lot::Mutex;
use ringcache_base::clock::Millis;
use ringcache_cluster::Incarnation;
use tokio::sync::Notify;

use super::receiver::Receiver;
use super::record::Record;
use super::sender::Sender;

/// It lasts as long as both incarnations, through any number of connections.
pub(crate) struct Link {
    pub(crate) me: Incarnation,
    pub(crate) peer: Incarnation,
    /// One for each shard, so that writers do not contend.
    pub(super) lanes: Box<[Lane]>,
    pub(super) sender: Mutex<Sender>,
    pub(super) receiver: Mutex<Receiver>,
    /// Until when the peer has promised not to take over from this node.
    pub(super) lease_until: AtomicU64,
    /// The peer has everything that this node wrote before this version of the map.
    pub(super) flushed: AtomicU64,
    /// Bounds the unacknowledged bytes.
    pub(super) buffer_bytes: AtomicUsize,
    pub(super) peer_full: AtomicBool,
    pub(super) closed: AtomicBool,
    /// Signalled when there may be a frame to send.
    pub(crate) wake: Notify,
}

/// One shard's records for the peer. They are numbered by *marks*: how many bytes the lane had taken after each.
#[derive(Default)]
#[repr(align(128))]
pub(super) struct Lane {
    outbox: Mutex<Outbox>,
    pub(super) queued_bytes: AtomicUsize,
    /// The peer has applied or refused the records up to this mark.
    pub(super) acked: AtomicU64,
    /// Records up to this mark may have been thrown away unsent.
    pub(super) discarded: AtomicU64,
    /// For each slot, the mark up to which the peer may have refused its records.
    pub(super) refused: Mutex<BTreeMap<u16, u64>>,
}

#[derive(Default)]
pub(super) struct Outbox {
    pub(super) bytes: Vec<u8>,
    pub(super) mark: u64,
    last_key: Option<Range<usize>>,
    /// The slots and tokens of followers that these records bring in sync, unless the peer refuses them.
    pub(super) completes: Vec<(u16, u64)>,
}

impl Link {
    pub(super) fn new(me: Incarnation, peer: Incarnation, shard_count: usize, now: Millis) -> Self {
        Self {
            me,
            peer,
            lanes: (0..shard_count).map(|_| Lane::default()).collect(),
            sender: Mutex::new(Sender::new(now)),
            receiver: Mutex::new(Receiver::new(now)),
            lease_until: AtomicU64::new(0),
            flushed: AtomicU64::new(0),
            buffer_bytes: AtomicUsize::new(0),
            peer_full: AtomicBool::new(false),
            closed: AtomicBool::new(false),
            wake: Notify::new(),
        }
    }

    /// One of the two incarnations is over.
    pub(crate) fn is_closed(&self) -> bool {
        self.closed.load(Relaxed)
    }

    /// Queues a record and returns its mark. The caller holds the shard, which is what orders records.
    #[inline]
    pub(super) fn push(&self, shard: usize, slot: u16, record: Record<'_>, completes_token: Option<u64>) -> u64 {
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

    /// Whether writes must wait. An in-sync follower never misses a change, so a full buffer slows the primary until
    /// it drains or the follower is expelled.
    #[inline]
    pub(super) fn is_congested(&self, shard: usize) -> bool {
        self.lanes[shard].queued_bytes.load(Relaxed) * 2 * self.lanes.len() > self.buffer_bytes.load(Relaxed)
    }
}

impl Lane {
    /// The mark of the last record.
    pub(super) fn mark(&self) -> u64 {
        self.outbox.lock().mark
    }

    /// Whether the slot's record at this mark may not have been applied, even if it has been acknowledged.
    pub(super) fn may_have_lost(&self, slot: u16, mark: u64) -> bool {
        self.discarded.load(Relaxed) >= mark || self.refused.lock().get(&slot).is_some_and(|&refused| refused >= mark)
    }

    pub(super) fn take(&self) -> Option<Outbox> {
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
