//! Builds a follower's copy of a slot: its entries go into the same stream as its live changes, a little at a time.
//!
//! There is no snapshot. Whichever of a key's copy and its next change is made later is also sent later.

use std::collections::VecDeque;
use std::ops::ControlFlow;
use std::sync::atomic::Ordering::Relaxed;

use ringcache_store::{Change, DATABASES};

use super::Replicator;
use super::copies::Phase;
use super::link::Link;
use super::record::Record;
use super::sender::Sender;
use crate::clock::Millis;

/// A shard is held for about this much copying.
const STEP_BYTES: u64 = 64 << 10;
/// What a step costs even if it copies nothing, which bounds how many one frame takes.
const STEP_OVERHEAD_BYTES: u64 = 256;

/// The copying for one link.
#[derive(Default)]
pub(super) struct Copier {
    /// Slots in phase `Wanted`.
    pub(super) wanted: VecDeque<u16>,
    cursor: Option<Cursor>,
}

#[derive(Clone, Copy)]
struct Cursor {
    slot: u16,
    token: u64,
    db: u8,
    position: u32,
}

impl Copier {
    pub(super) fn is_idle(&self) -> bool {
        self.cursor.is_none() && self.wanted.is_empty()
    }
}

/// A token bucket, shared by a node's links.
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
            && !link.peer_full.load(Relaxed)
            && work_bytes < 4 * STEP_BYTES
            && now < link.lease_until.load(Relaxed)
            && sender.backlog_bytes() <= link.buffer_bytes.load(Relaxed) / 4
            && self.throttle.lock().has_credit(rate, now)
        {
            let bytes = self.copy_step(link, &mut sender.copier);
            self.throttle.lock().credit_bytes -= bytes as i64;
            work_bytes += bytes + STEP_OVERHEAD_BYTES;
            sender.drain(link, now);
        }
    }

    /// Returns how many bytes of entries it queued.
    fn copy_step(&self, link: &Link, copier: &mut Copier) -> u64 {
        let cursor = copier.cursor.take();
        let Some(slot) = cursor.map(|cursor| cursor.slot).or_else(|| copier.wanted.pop_front()) else { return 0 };
        let mut shard = self.keyspace.lock_slot(slot);
        let (lane, copy) = (shard.index(), shard.sink.get_mut(slot));
        let (epoch, end) = (copy.epoch, Record::End(copy.position));
        let mut cursor = match (copy.feed_to(link), cursor) {
            (Some(feed), Some(cursor)) if feed.phase == Phase::Copying && feed.token == cursor.token => cursor,
            (Some(feed), _) if feed.phase == Phase::Wanted => {
                feed.phase = Phase::Copying;
                link.push(lane, slot, Record::Begin { epoch, token: feed.token }, None);
                Cursor { slot, token: feed.token, db: 0, position: 0 }
            }
            _ => return 0,
        };
        let mut bytes = 0;
        while cursor.db < DATABASES {
            let next = shard.scan(slot, cursor.db, cursor.position, |entry| {
                let put =
                    Change::Put { db: cursor.db, key: entry.key, value: entry.value, deadline_ms: entry.deadline_ms };
                link.push(lane, slot, Record::Change(put), None);
                bytes += (entry.key.len() + entry.value.len() + 20) as u64;
                if bytes < STEP_BYTES { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
            });
            if let Some(position) = next {
                copier.cursor = Some(Cursor { position, ..cursor });
                return bytes;
            }
            (cursor.db, cursor.position) = (cursor.db + 1, 0);
        }
        let feed = shard.sink.get_mut(slot).feed_to(link).expect("the shard has been held since it was found");
        (feed.phase, feed.required) = (Phase::Unconfirmed, true);
        feed.mark = link.push(lane, slot, end, Some(feed.token));
        bytes
    }
}
