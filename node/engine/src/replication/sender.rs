//! The sending half of a link keeps the stream until it is acknowledged, and collects leases.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::{Relaxed, Release};

use bytes::Bytes;
use ringcache_base::clock::Millis;
use ringcache_cluster::Position;
use ringcache_store::Malformed;
use smallvec::SmallVec;

use super::Replicator;
use super::copier::Copier;
use super::frame::{Acknowledgement, Frame, FrameHeader, MAX_PAYLOAD_BYTES};
use super::link::Link;
use crate::copies::Phase;
use crate::keyspace::Keyspace;

/// A follower slower than this, in bytes a millisecond, is lagging even when a large value explains its delay.
const MIN_THROUGHPUT: u64 = 4 << 10;

pub(super) struct Sender {
    /// These chunks hold the stream from `acked` on.
    chunks: VecDeque<Chunk>,
    acked: u64,
    sent: u64,
    end: u64,
    /// Each item is a version of the map, and the offset at which the stream ended when this node applied that version.
    flushing: VecDeque<(u64, u64)>,
    last_sent: Option<FrameHeader>,
    /// The peer's silence is counted from this time.
    pub(super) heard_at: Millis,
    /// The peer is to be expelled from every slot, and is given no new ones meanwhile.
    pub(super) lagging: bool,
    pub(super) copier: Copier,
    last_shed: Option<u64>,
    share_to_shed: u64,
    pub(super) charged_bytes: usize,
}

/// Holds the records of whole commands, from one lane.
struct Chunk {
    start: u64,
    bytes: Bytes,
    lane: usize,
    mark: u64,
    completes: Vec<(u16, u64)>,
    queued_at: Millis,
}

/// Says how far a peer is behind.
pub struct Lag {
    pub bytes: usize,
    pub age_ms: Millis,
    pub is_leased: bool,
}

impl Link {
    pub fn lag(&self, now: Millis) -> Lag {
        let sender = self.sender.lock();
        let age_ms = sender.chunks.front().map_or(0, |oldest| now.saturating_sub(oldest.queued_at));
        Lag { bytes: sender.backlog_bytes(), age_ms, is_leased: now < self.queue.lease_until.load(Relaxed) }
    }
}

impl Chunk {
    fn end(&self) -> u64 {
        self.start + self.bytes.len() as u64
    }
}

impl Sender {
    pub(super) fn new(now: Millis) -> Self {
        Self {
            chunks: VecDeque::new(),
            acked: 0,
            sent: 0,
            end: 0,
            flushing: VecDeque::new(),
            last_sent: None,
            heard_at: now,
            lagging: false,
            copier: Copier::default(),
            last_shed: None,
            share_to_shed: 0,
            charged_bytes: 0,
        }
    }

    pub(super) fn backlog_bytes(&self) -> usize {
        self.chunks.front().map_or(0, |oldest| self.end - oldest.start) as usize
    }

    /// Moves what the shards have queued into the stream.
    pub(super) fn drain(&mut self, link: &Link, keyspace: &Keyspace, now: Millis) {
        for (index, lane) in link.queue.lanes.iter().enumerate().filter(|(_, lane)| lane.queued_bytes.load(Relaxed) > 0)
        {
            // While the shard is held here, no command is halfway through its changes.
            let _shard = keyspace.lock(index);
            let Some(outbox) = lane.take() else { continue };
            let start = self.end;
            let mark = outbox.mark;
            let completes = outbox.completes;
            self.end += outbox.bytes.len() as u64;
            self.chunks.push_back(Chunk {
                start,
                bytes: outbox.bytes.into(),
                lane: index,
                mark,
                completes,
                queued_at: now,
            });
        }
    }

    /// Notes that this node writes nothing more under maps before `version`.
    pub(super) fn flush(&mut self, link: &Link, keyspace: &Keyspace, version: u64, now: Millis) {
        self.drain(link, keyspace, now);
        self.flushing.retain(|&(_, end)| end < self.end);
        self.flushing.push_back((version, self.end));
        self.note_flushed(link);
    }

    /// Returns a version before which everything has been sent. The peer has applied all that by the time it reads the next
    /// frame, even if a failed disk keeps it from saying so.
    fn sent_version(&self, link: &Link) -> u64 {
        let last_sent = self.flushing.iter().rfind(|&&(_, end)| end <= self.sent);
        last_sent.map_or(link.flushed.load(Relaxed), |&(version, _)| version)
    }

    /// Returns whether `link.flushed` rose.
    fn note_flushed(&mut self, link: &Link) -> bool {
        let done = self.flushing.partition_point(|&(_, end)| end <= self.acked);
        let Some((version, _)) = self.flushing.drain(..done).next_back() else { return false };
        link.flushed.store(version, Relaxed);
        true
    }

    pub(super) fn is_silent(&self, max_lag_ms: Millis, now: Millis) -> bool {
        now > self.heard_at + max_lag_ms
    }

    pub(super) fn is_slow(&self, max_lag_ms: Millis, now: Millis) -> bool {
        let allowance = max_lag_ms + self.backlog_bytes() as u64 / MIN_THROUGHPUT;
        self.chunks.front().is_some_and(|oldest| now > oldest.queued_at + allowance)
    }

    /// Restarts the timing of the peer's silence and lag. Either this node was itself paused, or the peer is busy and
    /// will catch up.
    pub(super) fn restart_lag_timers(&mut self, now: Millis) {
        self.heard_at = now;
        self.chunks.iter_mut().for_each(|chunk| chunk.queued_at = now);
    }

    /// Throws the backlog away. That leaves a gap in the stream, so the peer must not be following any of this node's
    /// slots.
    pub(super) fn discard(&mut self, link: &Link, keyspace: &Keyspace, now: Millis) {
        self.drain(link, keyspace, now);
        for chunk in self.chunks.drain(..) {
            link.queue.lanes[chunk.lane].discarded.store(chunk.mark, Relaxed);
        }
        self.acked = self.end;
        self.sent = self.end;
        self.note_flushed(link);
    }

    /// Returns the offset up to which the peer will have whole chunks, and so whole commands, once it has the next
    /// payload.
    fn whole_after_payload(&self) -> u64 {
        let limit = self.sent + MAX_PAYLOAD_BYTES as u64;
        self.chunks.get(self.chunks.partition_point(|chunk| chunk.end() <= limit)).map_or(self.end, |cut| cut.start)
    }

    fn take_payload(&mut self) -> SmallVec<[Bytes; 4]> {
        let limit = self.sent + MAX_PAYLOAD_BYTES as u64;
        let unsent = self.chunks.range(self.chunks.partition_point(|chunk| chunk.end() <= self.sent)..);
        let pieces = unsent.take_while(|chunk| chunk.start < limit).map(|chunk| {
            chunk
                .bytes
                .slice(self.sent.saturating_sub(chunk.start) as usize..(limit.min(chunk.end()) - chunk.start) as usize)
        });
        let payload = pieces.collect();
        self.sent = self.end.min(limit);
        payload
    }
}

impl Replicator {
    /// A new connection carries the link from now on. What the last one may have lost is sent again. `kept` is the
    /// peer's [`kept_copies`](Self::kept_copies).
    pub fn on_connect(&self, link: &Link, kept: Vec<(u16, Position)>) {
        let mut sender = link.sender.lock();
        sender.copier.kept = kept.into_iter().collect();
        sender.sent = sender.acked;
        sender.last_sent = None;
    }

    /// Returns the next frame for the peer, if there is anything to say or a lease is due.
    pub fn next_frame(&self, link: &Link, now: Millis) -> Option<Frame> {
        let map = self.map.load();
        let mut sender = link.sender.lock();
        if sender.backlog_bytes() <= link.queue.buffer_bytes.load(Relaxed) / 2 {
            sender.drain(link, &self.keyspace, now);
        }
        self.copy(link, &mut sender, map.settings.copy_rate, now);
        self.charge(&mut sender);
        let header = FrameHeader {
            offset: sender.sent,
            base: sender.acked,
            whole: sender.whole_after_payload(),
            sent_at: now,
            lease_ms: map.settings.lease_ms(),
            version: self.version(),
            released: self.released.load(Relaxed).min(sender.sent_version(link)),
        };
        let is_repeat = sender.last_sent.is_some_and(|last| {
            (last.version, last.released) == (header.version, header.released)
                && now < last.sent_at + map.settings.heartbeat_ms()
        });
        if is_repeat && sender.sent == sender.end {
            return None;
        }
        sender.last_sent = Some(header);
        Some(Frame { header, payload: sender.take_payload() })
    }

    pub fn on_ack(&self, link: &Link, ack: Acknowledgement, now: Millis) -> Result<(), Malformed> {
        let mut sender = link.sender.lock();
        let slot_count = self.map.load().slots.slot_count();
        if ack.offset > sender.end || ack.refused.iter().any(|&(slot, _)| slot >= slot_count) {
            return Err(Malformed("it acknowledges what was not sent"));
        }
        // Refusals come first, so that no waiting reply takes a refused record for an applied one.
        for &(slot, offset) in ack.refused.iter().filter(|&&(_, offset)| offset > sender.acked) {
            let lane = self.keyspace.shard_of(slot);
            let last = sender.chunks.iter().rfind(|chunk| chunk.lane == lane && chunk.start < offset);
            link.queue.lanes[lane].refused.lock().extend(last.map(|chunk| (slot, chunk.mark)));
            self.on_refusal(link, slot);
        }
        sender.acked = sender.acked.max(ack.offset);
        sender.sent = sender.sent.max(ack.offset);
        let was_backed_up = sender.backlog_bytes() > link.queue.buffer_bytes.load(Relaxed) / 4;
        while let Some(chunk) = sender.chunks.pop_front_if(|chunk| chunk.end() <= ack.offset) {
            link.queue.lanes[chunk.lane].acked.store(chunk.mark, Release);
            chunk.completes.into_iter().for_each(|(slot, token)| self.on_confirmation(link, slot, token));
        }
        self.charge(&mut sender);
        if sender.note_flushed(link) {
            self.wake.notify_one();
        }
        if was_backed_up {
            link.queue.wake.notify_one();
        }
        sender.heard_at = now;
        link.acknowledged_at.store(now, Relaxed);
        link.extend_lease(ack.lease_until);
        link.queue.peer_full.store(ack.full, Relaxed);
        link.queue.peer_over_quota.store(ack.over_quota, Relaxed);
        let asked = ack.shed.wrapping_sub(sender.last_shed.replace(ack.shed).unwrap_or(ack.shed));
        if sender.share_to_shed > 0 || asked > 0 {
            sender.share_to_shed = self.keyspace.shed(sender.share_to_shed.saturating_add(asked));
        }
        self.changed.notify_waiters();
        Ok(())
    }

    /// Counts the backlog against the node's memory.
    pub(super) fn charge(&self, sender: &mut Sender) {
        let bytes = sender.backlog_bytes() & !0xFFFF;
        if bytes != sender.charged_bytes {
            self.keyspace.budget.adjust(std::mem::replace(&mut sender.charged_bytes, bytes), bytes);
        }
    }

    fn on_refusal(&self, link: &Link, slot: u16) {
        let mut shard = self.keyspace.lock_slot(slot);
        if let Some(feed) = shard.sink.copies.get_mut(slot).feed_to(link.peer).filter(|feed| feed.is_fed()) {
            feed.phase = Phase::Diverged;
            self.review_soon();
        }
    }

    fn on_confirmation(&self, link: &Link, slot: u16, token: u64) {
        let mut shard = self.keyspace.lock_slot(slot);
        let feed = shard.sink.copies.get_mut(slot).feed_to(link.peer);
        if let Some(feed) = feed.filter(|feed| feed.token == token && feed.phase == Phase::Unconfirmed) {
            feed.phase = Phase::Live;
            self.review_soon();
        }
    }
}
