//! The receiving half of a link: applies the peer's records, and grants it leases.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use ringcache_base::clock::Millis;
use ringcache_base::sabotage::Sabotage;
use ringcache_cluster::Incarnation;

use super::copies::Role;
use super::frame::{Acknowledgement, FrameHeader};
use super::link::Link;
use super::record::Record;
use super::{Malformed, Replicator};
use crate::keyspace::{Shard, ShardGuard};

/// The holder of a lease counts it this much shorter than its granter, which covers the drift between their clocks.
const DRIFT_PERCENT: u64 = 10;
const MAX_LEASE_MS: Millis = 60_000;

pub(super) struct Receiver {
    offset: u64,
    /// What has arrived past [`FrameHeader::whole`].
    partial: Vec<u8>,
    /// Refusals that the peer may not have seen, as in [`Acknowledgement::refused`].
    refused: BTreeMap<u16, u64>,
    pub(super) heard_at: Millis,
    /// The peer's [`FrameHeader::version`] and [`FrameHeader::released`].
    pub(super) version: u64,
    pub(super) released: u64,
    /// The peer may be relying on a lease from this node until then.
    pub(super) granted_until: Millis,
}

impl Receiver {
    pub(super) fn new(now: Millis) -> Self {
        let (partial, refused) = (Vec::new(), BTreeMap::new());
        Self { offset: 0, partial, refused, heard_at: now, version: 0, released: 0, granted_until: 0 }
    }
}

impl Replicator {
    /// Frames may repeat, as after a reconnection, but a connection must not skip any.
    pub(crate) fn on_frame(
        &self,
        link: &Link,
        header: FrameHeader,
        payload: &[u8],
        now: Millis,
    ) -> Result<Acknowledgement, Malformed> {
        let mut receiver = link.receiver.lock();
        if link.is_closed() || self.is_frozen.load(SeqCst) {
            return Err(Malformed("the link is closed"));
        }
        if header.base > receiver.offset {
            (receiver.offset, receiver.partial) = (header.base, Vec::new());
        }
        let known = receiver.offset.checked_sub(header.offset).ok_or(Malformed("the stream has a gap"))?;
        let fresh = payload.get(known as usize..).unwrap_or_default();
        receiver.refused.retain(|_, offset| *offset > header.base);
        self.consume(link.peer, &mut receiver, fresh, header.whole)?;

        if header.version > receiver.version || header.released > receiver.released {
            receiver.version = receiver.version.max(header.version);
            receiver.released = receiver.released.max(header.released);
            self.peer_advanced();
        }
        receiver.heard_at = now;
        // A peer that has not seen this node's latest promotion may believe that it still leads those slots.
        let lease_ms = header.lease_ms.min(MAX_LEASE_MS);
        let lease_until = if header.version >= self.fence.load(SeqCst) {
            receiver.granted_until = receiver.granted_until.max(now + lease_ms);
            header.sent_at.saturating_add(lease_ms * (100 - DRIFT_PERCENT) / 100)
        } else {
            0
        };
        let full = self.keyspace.make_room(0, Some(0)).is_err();
        let refused = receiver.refused.iter().map(|(&slot, &offset)| (slot, offset)).collect();
        Ok(Acknowledgement { offset: receiver.offset, lease_until, shed: self.keyspace.budget.shed(), full, refused })
    }

    fn consume(&self, peer: Incarnation, receiver: &mut Receiver, fresh: &[u8], whole: u64) -> Result<(), Malformed> {
        receiver.offset = receiver.offset.checked_add(fresh.len() as u64).ok_or(Malformed("the stream is too long"))?;
        let mut buffer = std::mem::take(&mut receiver.partial);
        if !buffer.is_empty() {
            buffer.extend_from_slice(fresh);
        }
        let arrived = if buffer.is_empty() { fresh } else { &buffer };
        let whole_len = arrived.len().saturating_sub(receiver.offset.saturating_sub(whole) as usize);
        let (mut stream, rest) = arrived.split_at(whole_len);
        let slot_count = self.map.load().slots.slot_count();
        let mut held: Option<ShardGuard<'_>> = None;
        let mut last_key: &[u8] = &[];
        while let Some((slot, record)) = Record::decode(&mut stream, &mut last_key)? {
            if slot >= slot_count {
                return Err(Malformed("no such slot"));
            }
            held.take_if(|shard| shard.index() != self.keyspace.shard_of(slot));
            if !self.apply(held.get_or_insert_with(|| self.keyspace.lock_slot(slot)), peer, slot, record) {
                receiver.refused.insert(slot, receiver.offset);
            }
        }
        let is_cut = !stream.is_empty();
        receiver.partial = if rest.len() == buffer.len() && whole_len == 0 { buffer } else { rest.to_vec() };
        if is_cut { Err(Malformed("a record is cut short")) } else { Ok(()) }
    }

    /// Returns false to refuse the record.
    #[inline]
    fn apply(&self, shard: &mut Shard, peer: Incarnation, slot: u16, record: Record<'_>) -> bool {
        let copy = shard.sink.get_mut(slot);
        match record {
            Record::Change(_) | Record::End(_) if copy.source() != Some(peer) => false,
            Record::Change(change) => {
                let next = copy.position.next(copy.epoch);
                let is_ignored =
                    Sabotage::Deletions.is_active() && matches!(change, ringcache_store::Change::Remove { .. });
                let applied = is_ignored || shard.apply(slot, change).is_ok();
                let copy = shard.sink.get_mut(slot);
                match (applied, &mut copy.role) {
                    (false, Role::Following { source } | Role::Taking { source, .. }) => *source = None,
                    // A rename takes several changes while the slot is being saved.
                    (true, _) if copy.position != next && copy.is_whole => shard.sink.complete(slot, next),
                    _ => {}
                }
                applied
            }
            Record::End(position) => {
                shard.sink.complete(slot, position);
                true
            }
            Record::Saved => false,
            Record::Begin { epoch, token } | Record::Offer { epoch, token, .. } => {
                if epoch < copy.epoch || token < copy.token || !self.may_follow(slot, token) {
                    return false;
                }
                let matches = match record {
                    Record::Offer { position, .. } => !matches!(copy.role, Role::Absent) && position == copy.position,
                    _ => true,
                };
                if matches && matches!(record, Record::Offer { .. }) && matches!(copy.role, Role::Kept) {
                    self.kept_slots.fetch_add(1, Relaxed);
                }
                if matches && matches!(record, Record::Offer { .. }) && copy.source().is_none() {
                    copy.handed_over = (copy.epoch, epoch);
                }
                // A copy that differs is kept, for it is still in sync until the map says otherwise.
                (copy.role, copy.epoch, copy.token) =
                    (Role::Following { source: matches.then_some(peer) }, epoch, token);
                shard.set_leading(slot, false);
                if let Record::Begin { .. } = record {
                    shard.clear_slot(slot);
                    shard.sink.void(slot);
                    self.fetched_slots.fetch_add(1, Relaxed);
                }
                matches
            }
        }
    }

    /// Whether the map, as far as this node has seen it, lets it follow the slot with this token.
    fn may_follow(&self, slot: u16, token: u64) -> bool {
        let map = self.map.load();
        let assigned =
            |me: Incarnation| map.slots.get(slot).follower(me).is_some_and(|follower| follower.token == token);
        token > map.version || self.me().is_some_and(assigned)
    }
}
