//! Builds a follower's copy of a slot: its entries go into the same stream as its live changes, a little at a time.

use std::collections::{BTreeMap, VecDeque};
use std::sync::atomic::Ordering::Relaxed;

use ringcache_base::clock::Millis;
use ringcache_cluster::Position;

use super::Replicator;
use super::link::Link;
use super::sender::Sender;
use crate::copies::Phase;
use crate::cursor::Cursor;
use crate::keyspace::ShardGuard;
use crate::locks;
use crate::record::Record;

/// A shard is held for about this much copying.
const STEP_BYTES: u64 = 64 << 10;
/// A step counts for this many bytes even if it copies nothing, which bounds the number of steps for one frame.
const STEP_OVERHEAD_BYTES: u64 = 256;

/// Holds the state of the copying on one link.
#[derive(Default)]
pub(super) struct Copier {
    /// These slots are in phase `Wanted`, and wait for their turn.
    pub(super) wanted: VecDeque<u16>,
    /// The peer has loaded copies from its disk that are at these positions.
    pub(super) kept: BTreeMap<u16, Position>,
    /// This is the copy in progress, with the token of the follower that it is for.
    cursor: Option<(Cursor, u64)>,
}

impl Copier {
    pub(super) fn is_idle(&self) -> bool {
        self.cursor.is_none() && self.wanted.is_empty()
    }
}

/// Limits the rate of copying with a token bucket, which all of a node's links share.
#[derive(Default)]
pub(super) struct Throttle {
    credit_bytes: i64,
    updated_at: Millis,
}

impl Throttle {
    fn has_credit(&mut self, bytes_per_second: u64, now: Millis) -> bool {
        let elapsed = now.saturating_sub(std::mem::replace(&mut self.updated_at, now)).min(1000);
        let (earned, burst) = (bytes_per_second * elapsed / 1000, bytes_per_second / 10);
        self.credit_bytes = (self.credit_bytes + earned as i64).min(burst as i64);
        self.credit_bytes > 0
    }
}

impl Replicator {
    /// Copies about one frame's worth, if the link is idle enough and the peer has room. Live changes keep most of the buffer.
    pub(super) fn copy(&self, link: &Link, sender: &mut Sender, rate: u64, now: Millis) {
        let mut work_bytes = 0;
        while !sender.copier.is_idle()
            && !sender.lagging
            && !link.queue.peer_full.load(Relaxed)
            && work_bytes < 4 * STEP_BYTES
            && now < link.queue.lease_until.load(Relaxed)
            && sender.backlog_bytes() <= link.queue.buffer_bytes.load(Relaxed) / 4
            && self.throttle.lock().has_credit(rate, now)
        {
            let bytes = self.copy_step(link, &mut sender.copier, now);
            self.throttle.lock().credit_bytes -= bytes as i64;
            work_bytes += bytes + STEP_OVERHEAD_BYTES;
            sender.drain(link, &self.keyspace, now);
        }
    }

    /// Returns how many bytes of entries it queued.
    fn copy_step(&self, link: &Link, copier: &mut Copier, now: Millis) -> u64 {
        let cursor = copier.cursor.take();
        let Some(slot) = cursor.as_ref().map(|(cursor, _)| cursor.slot).or_else(|| copier.wanted.pop_front()) else {
            return 0;
        };
        let mut shard = self.keyspace.lock_slot(slot);
        let lane = shard.index();
        let copy = shard.sink.copies.get_mut(slot);
        let (epoch, position) = (copy.epoch, copy.position);
        let (mut cursor, token) = match (copy.feed_to(link.peer), cursor) {
            (Some(feed), Some((cursor, token))) if feed.phase == Phase::Copying && feed.token == token => {
                (cursor, token)
            }
            (Some(feed), _) if feed.phase == Phase::Wanted && copier.kept.remove(&slot) == Some(position) => {
                feed.conclude(lane, slot, Record::Offer { epoch, token: feed.token, position });
                send_unstored_state(&shard, link, slot, now);
                return 0;
            }
            (Some(feed), _) if feed.phase == Phase::Wanted => {
                feed.phase = Phase::Copying;
                link.queue.push(lane, slot, Record::Begin { epoch, token: feed.token }, None);
                (Cursor::new(slot), feed.token)
            }
            _ => return 0,
        };
        let start = link.queue.lanes[lane].mark();
        let bytes = cursor
            .advance(&shard, STEP_BYTES, |change| link.queue.push(lane, slot, Record::Change(change), None) - start);
        if cursor.is_finished() {
            let feed =
                shard.sink.copies.get_mut(slot).feed_to(link.peer).expect("the shard has been held since it was found");
            feed.conclude(lane, slot, Record::End(position));
            send_unstored_state(&shard, link, slot, now);
        } else {
            copier.cursor = Some((cursor, token));
        }
        bytes
    }
}

/// Queues the leases of the slot's locks, and the replies that it keeps. The shard has been held since the copy was concluded,
/// so the follower gets them in the same chunk, and has them by the time it is in sync.
fn send_unstored_state(shard: &ShardGuard<'_>, link: &Link, slot: u16, now: Millis) {
    let replies = shard.sink.replies.of_slot(slot).map(|(id, reply)| Record::Reply { id, reply });
    for record in locks::lease_records(shard, slot, now).chain(replies) {
        link.queue.push(shard.index(), slot, record, None);
    }
}
