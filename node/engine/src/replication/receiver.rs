//! The receiving half of a link applies the peer's records, and acknowledges them.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use ringcache_base::clock::{self, Millis};
use ringcache_base::lock::RankedGuard;
use ringcache_base::sabotage::Sabotage;
use ringcache_cluster::{Incarnation, Level};
use ringcache_store::Malformed;

use super::Replicator;
use super::frame::{Acknowledgement, FrameHeader};
use super::large_change::LargeChange;
use super::link::Link;
use super::unsynced::Unsynced;
use crate::copies::Role;
use crate::locks;
use crate::record::Record;
use crate::sink::Shard;

#[derive(Default)]
pub(super) struct Receiver {
    /// The stream has been read up to here.
    offset: u64,
    unsynced: Unsynced,
    /// The last warning about a record that could not be read was given at this offset.
    unreadable_at: Option<u64>,
    /// These bytes have arrived past [`FrameHeader::whole`], and wait for the rest of their commands.
    partial: Vec<u8>,
    /// The peer may not have seen these refusals yet. They have the form of [`Acknowledgement::refused`].
    refused: BTreeMap<u16, u64>,
    /// These records have been read, and are being applied in steps.
    large_change: Option<LargeChange>,
    /// This is the peer's latest [`FrameHeader::released`].
    pub(super) released: u64,
}

impl Replicator {
    /// Applies a frame at once, however large a change it completes, and returns its acknowledgement.
    pub fn on_frame(
        &self,
        link: &Link,
        header: FrameHeader,
        payload: &[u8],
        now: Millis,
    ) -> Result<Acknowledgement, Malformed> {
        self.receive(link, header, payload).map(|()| self.acknowledge(link, header, now))
    }

    /// Applies a frame, unless it completes a large change. The caller then calls [`apply_step`](Self::apply_step) until
    /// that is done, whatever becomes of the connection.
    ///
    /// Frames may repeat, as after a reconnection, but a connection must not skip any.
    pub fn receive(&self, link: &Link, header: FrameHeader, payload: &[u8]) -> Result<(), Malformed> {
        let mut receiver = self.lock_between_commands(link);
        if link.is_closed() || self.is_frozen.load(SeqCst) {
            return Err(Malformed("the link is closed"));
        }
        if header.base > receiver.offset {
            receiver.offset = header.base;
            receiver.partial = Vec::new();
        }
        let known = receiver.offset.checked_sub(header.offset).ok_or(Malformed("the stream has a gap"))?;
        let fresh = payload.get(known as usize..).unwrap_or_default();
        receiver.refused.retain(|_, offset| *offset > header.base);
        self.consume(link, &mut receiver, fresh, header.whole)
    }

    /// Applies a little of a large change. Returns whether any is left.
    #[inline]
    pub fn apply_step(&self, link: &Link) -> bool {
        link.is_applying.load(Relaxed) && self.step(link, &mut link.receiver.lock())
    }

    /// Answers a frame that has been received. The answer covers every earlier frame too.
    pub fn acknowledge(&self, link: &Link, header: FrameHeader, now: Millis) -> Acknowledgement {
        let mut receiver = self.lock_between_commands(link);
        if header.released > receiver.released {
            receiver.released = header.released;
            self.peer_advanced();
        }
        let applied_offset = receiver.offset;
        let offset = receiver.unsynced.acknowledgeable(&self.keyspace, applied_offset);
        Acknowledgement {
            offset,
            lease_until: self.grant_lease(link, header.version, header.sent_at, header.lease_ms, now),
            full: self.keyspace.make_room(0, Some(0)).is_err(),
            over_quota: self.keyspace.unevictable_bytes() >= self.keyspace.budget.no_evict_quota()
                && self.map.load().settings.level >= Level::SECOND,
            shed: self.keyspace.budget.shed(),
            refused: receiver.refused.iter().map(|(&slot, &offset)| (slot, offset)).collect(),
        }
    }

    /// Returns whether the disk now has changes that the last acknowledgement had to leave out.
    pub fn has_synced_more(&self, link: &Link) -> bool {
        self.keyspace.strict_disk().is_some_and(|disk| link.receiver.lock().unsynced.has_more(disk))
    }

    /// Locks the link's receiver, having finished any large change.
    pub(super) fn lock_between_commands<'a>(&self, link: &'a Link) -> RankedGuard<'a, Receiver> {
        let mut receiver = link.receiver.lock();
        while self.step(link, &mut receiver) {}
        receiver
    }

    #[inline]
    fn step(&self, link: &Link, receiver: &mut Receiver) -> bool {
        let Receiver { large_change: Some(change), refused, offset, .. } = receiver else { return false };
        let has_more = change.step(&self.keyspace, link.peer, |shard, slot, record| {
            if !self.apply(shard, link.peer, slot, record) {
                refused.insert(slot, *offset);
            }
        });
        if !has_more {
            receiver.large_change = None;
            link.is_applying.store(false, Relaxed);
            self.peer_advanced();
        }
        has_more
    }

    /// Applies the whole commands among what has arrived, and keeps the rest for the next frame.
    ///
    /// If a record cannot be read, nothing is applied and the offset stays, so the peer never gets an acknowledgement for
    /// it. The peer then finds this follower lagging, has it expelled, and sends fresh copies.
    fn consume(&self, link: &Link, receiver: &mut Receiver, fresh: &[u8], whole: u64) -> Result<(), Malformed> {
        let offset = receiver.offset.checked_add(fresh.len() as u64).ok_or(Malformed("the stream is too long"))?;
        let Receiver { partial, refused, .. } = receiver;
        let earlier_len = partial.len();
        if earlier_len > 0 {
            partial.extend_from_slice(fresh);
        }
        let arrived: &[u8] = if earlier_len > 0 { partial } else { fresh };
        let whole_len = arrived.len().saturating_sub(offset.saturating_sub(whole) as usize);
        let (records, rest) = arrived.split_at(whole_len);

        let mut work: usize = 0;
        let is_readable = Record::decode_all(records, self.keyspace.slot_count(), |_, record| {
            work += record.work();
            Ok(())
        });
        if let Err(error) = is_readable {
            partial.truncate(earlier_len);
            link.is_unreadable.store(true, Relaxed);
            if receiver.unreadable_at.replace(receiver.offset) != Some(receiver.offset) {
                tracing::warn!(
                    peer = link.peer.0,
                    "a peer's changes cannot be read, so its slots will be copied anew: {error}"
                );
            }
            return Err(error);
        }

        if work > LargeChange::MIN_WORK {
            let rest = rest.to_vec();
            let mut records = if earlier_len > 0 { std::mem::take(partial) } else { fresh.to_vec() };
            records.truncate(whole_len);
            *partial = rest;
            receiver.large_change = Some(LargeChange::new(records));
            link.is_applying.store(true, Relaxed);
        } else {
            self.keyspace.for_each_record(records, |shard, slot, record| {
                if !self.apply(shard, link.peer, slot, record) {
                    refused.insert(slot, offset);
                }
                Ok(())
            })?;
            // A large record that is still arriving is not copied again for each frame.
            if earlier_len == 0 || whole_len > 0 {
                *partial = rest.to_vec();
            }
        }
        receiver.offset = offset;
        link.is_unreadable.store(receiver.unreadable_at == Some(offset), Relaxed);
        Ok(())
    }

    /// Applies one of the peer's records. Returns false if this node refuses it.
    #[inline]
    fn apply(&self, shard: &mut Shard, peer: Incarnation, slot: u16, record: Record<'_>) -> bool {
        let copy = shard.sink.copies.get_mut(slot);
        match record {
            Record::Change(_) | Record::End(_) | Record::LockLease { .. } | Record::Reply { .. }
                if copy.source() != Some(peer) =>
            {
                false
            }
            Record::Change(change) => {
                let next = copy.position.next(copy.epoch);
                shard.sink.lock_leases.forget_replaced(slot, change);
                let is_ignored =
                    Sabotage::Deletions.is_active() && matches!(change, ringcache_store::Change::Remove { .. });
                let applied = is_ignored || shard.apply(slot, change).is_ok();
                let copy = shard.sink.copies.get_mut(slot);
                match (applied, &mut copy.role) {
                    (false, Role::Following { source } | Role::Taking { source, .. }) => *source = None,
                    // While the slot is being saved, the store emits several changes for one rename, so the position is
                    // set back to match the primary's.
                    (true, _) if copy.position != next && copy.is_whole => shard.sink.mark_whole(slot, next),
                    _ => {}
                }
                applied
            }
            Record::End(position) => {
                shard.sink.mark_whole(slot, position);
                true
            }
            Record::LockLease { db, key, remaining_ms } => {
                locks::note_lease(shard, (slot, db, key), clock::monotonic().saturating_add(remaining_ms));
                true
            }
            Record::Reply { id, reply } => {
                shard.sink.replies.keep(slot, id, reply);
                true
            }
            Record::Saved => false,
            // The last primary's change must be finished first, or half of it would stay. The new one sends a fresh copy.
            Record::Offer { .. } if copy.is_half_changed && copy.source().is_some_and(|source| source != peer) => false,
            Record::Begin { epoch, token } | Record::Offer { epoch, token, .. } => {
                if epoch < copy.epoch || token < copy.token || !self.may_follow(slot, token) {
                    return false;
                }
                let can_follow = match record {
                    Record::Offer { position, .. } => !matches!(copy.role, Role::Absent) && position == copy.position,
                    _ => true,
                };
                if can_follow && matches!(record, Record::Offer { .. }) && matches!(copy.role, Role::Kept) {
                    self.kept_slots.fetch_add(1, Relaxed);
                }
                if can_follow && matches!(record, Record::Offer { .. }) && copy.source().is_none() {
                    copy.handed_over = (copy.epoch, epoch);
                }
                // A copy that differs is kept, for it is still in sync until the map says otherwise.
                copy.role = Role::Following { source: can_follow.then_some(peer) };
                copy.epoch = epoch;
                copy.token = token;
                shard.set_leading(slot, false);
                if let Record::Begin { .. } = record {
                    shard.clear_slot(slot);
                    shard.sink.mark_cleared(slot);
                    self.fetched_slots.fetch_add(1, Relaxed);
                }
                can_follow
            }
        }
    }

    /// Returns whether the map, as far as this node has seen it, lets it follow the slot with this token.
    fn may_follow(&self, slot: u16, token: u64) -> bool {
        let map = self.map.load();
        let assigned =
            |me: Incarnation| map.slots.get(slot).follower(me).is_some_and(|follower| follower.token == token);
        token > map.version || self.me().is_some_and(assigned)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{Pair, START};

    /// The primary writes two keys. Returns the frame that carries both.
    fn frame_of_two_writes(pair: &Pair) -> (FrameHeader, Vec<u8>) {
        pair.primary.put(0, "first", "1");
        pair.primary.put(0, "second", "2");
        let frame = pair.primary.replicator.next_frame(&pair.primary.link(), START).unwrap();
        (frame.header, frame.payload.concat())
    }

    fn deliver(pair: &Pair, header: FrameHeader, payload: &[u8]) -> Result<u64, Malformed> {
        pair.follower.replicator.on_frame(&pair.follower.link(), header, payload, START).map(|ack| ack.offset)
    }

    fn with_second_record_of_unknown_type(payload: &[u8]) -> Vec<u8> {
        let second = 4 + u32::from_le_bytes(*payload.first_chunk().unwrap()) as usize;
        let mut damaged = payload.to_vec();
        damaged[second + 6] = 0xff;
        damaged
    }

    #[test]
    fn an_unreadable_record_is_never_acknowledged() {
        let pair = Pair::new();
        let (header, payload) = frame_of_two_writes(&pair);
        let damaged = with_second_record_of_unknown_type(&payload);
        // The primary reconnects and sends the same frame again, and then only asks for a lease.
        assert!(deliver(&pair, header, &damaged).is_err());
        assert!(deliver(&pair, header, &damaged).is_err());
        assert_eq!(deliver(&pair, header, &[]), Ok(header.offset));
        assert_eq!([pair.follower.get(0, "first"), pair.follower.get(0, "second")], [None, None]);
    }

    #[test]
    fn the_primary_drops_an_unreadable_backlog_so_that_the_stream_can_go_on() {
        let pair = Pair::new();
        let (primary, follower) = (&pair.primary.replicator, &pair.follower.replicator);
        let (header, payload) = frame_of_two_writes(&pair);
        assert!(deliver(&pair, header, &with_second_record_of_unknown_type(&payload)).is_err());
        let mut expelled = pair.primary.view().map.draft();
        let mut assignment = expelled.slots.get(0).clone();
        assignment.followers.clear();
        expelled.slots = [(0..expelled.slots.slot_count(), assignment)].into_iter().collect();
        pair.primary.apply(&expelled);

        let end = START + 2000;
        for now in (START..=end).step_by(50) {
            primary.tick(now);
            follower.tick(now);
            for (_, request) in primary.lease_requests(now) {
                primary.on_lease_grant(request, follower.on_lease_request(request, now));
            }
        }
        assert_eq!(pair.primary.link().lag(end).bytes, 0);
        pair.exchange(end);
        assert!(!pair.follower.link().is_unreadable.load(Relaxed));
    }

    #[test]
    fn the_stream_goes_on_once_the_record_arrives_intact_wherever_the_frames_were_split() {
        for split in 0..20 {
            let pair = Pair::new();
            let (header, payload) = frame_of_two_writes(&pair);
            let later = FrameHeader { offset: header.offset + split as u64, ..header };
            let begun = FrameHeader { whole: header.offset, ..header };
            assert_eq!(deliver(&pair, begun, &payload[..split]), Ok(later.offset));
            assert!(deliver(&pair, later, &with_second_record_of_unknown_type(&payload)[split..]).is_err());
            assert_eq!(deliver(&pair, later, &payload[split..]), Ok(header.whole));
            assert_eq!(pair.follower.get(0, "second").as_deref(), Some("2"));
            assert_eq!(pair.follower.position(0), pair.primary.position(0), "a change was applied twice");
        }
    }
}
