//! Builds a follower's copy of a slot: its entries go into the same stream as its live changes, a little at a time.
//!
//! There is no snapshot. Whichever of a key's copy and its next change is made later is also sent later. A large
//! collection is copied in the same way, element by element.

use std::cell::Cell;
use std::collections::VecDeque;
use std::ops::ControlFlow;
use std::sync::atomic::Ordering::Relaxed;

use ringcache_store::{Cause, Change, DATABASES};

use super::Replicator;
use super::copies::Phase;
use super::link::Link;
use super::record::Record;
use super::sender::Sender;
use crate::clock::Millis;
use crate::keyspace::Shard;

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

struct Cursor {
    slot: u16,
    token: u64,
    db: u8,
    /// `None` at the end of the database.
    position: Option<u32>,
    /// The keys of collections that are partly copied, each with its own cursor.
    unfinished: Vec<(Box<[u8]>, u64)>,
}

impl Cursor {
    /// Queues about a step's worth. Returns how many bytes that was. At the end, `db` is past the last.
    fn advance(&mut self, shard: &Shard, link: &Link) -> u64 {
        let (slot, lane) = (self.slot, shard.sink.shard());
        let (start, bytes) = (link.lanes[lane].mark(), Cell::new(0));
        let go_on = || if bytes.get() < STEP_BYTES { ControlFlow::Continue(()) } else { ControlFlow::Break(()) };
        let send = |change: Change<'_>| {
            bytes.set(link.push(lane, slot, Record::Change(change), None) - start);
            go_on()
        };
        while go_on().is_continue() && self.db < DATABASES {
            let db = self.db;
            if let Some((key, from)) = self.unfinished.pop() {
                // If the key has been replaced meanwhile, the live changes have said all there is to say.
                let entry = shard.peek(&shard.hasher().key(slot, db, &key));
                self.unfinished.extend(
                    entry.and_then(|entry| shard.replay((slot, db), entry, from, send)).map(|next| (key, next)),
                );
            } else if let Some(position) = self.position {
                self.position = shard.scan(slot, db, position, |entry| {
                    if entry.kind.is_collection() {
                        // Live changes may have left some of its elements there, in another order.
                        let _ = send(Change::Remove { db, key: entry.key, cause: Cause::Replaced });
                    }
                    self.unfinished
                        .extend(shard.replay((slot, db), entry, 0, send).map(|next| (entry.key.into(), next)));
                    go_on()
                });
            } else {
                (self.db, self.position) = (db + 1, Some(0));
            }
        }
        bytes.get()
    }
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
            sender.drain(link, &self.keyspace, now);
        }
    }

    /// Returns how many bytes of entries it queued.
    fn copy_step(&self, link: &Link, copier: &mut Copier) -> u64 {
        let cursor = copier.cursor.take();
        let Some(slot) = cursor.as_ref().map(|cursor| cursor.slot).or_else(|| copier.wanted.pop_front()) else {
            return 0;
        };
        let mut shard = self.keyspace.lock_slot(slot);
        let (lane, copy) = (shard.index(), shard.sink.get_mut(slot));
        let (epoch, end) = (copy.epoch, Record::End(copy.position));
        let mut cursor = match (copy.feed_to(link), cursor) {
            (Some(feed), Some(cursor)) if feed.phase == Phase::Copying && feed.token == cursor.token => cursor,
            (Some(feed), _) if feed.phase == Phase::Wanted => {
                feed.phase = Phase::Copying;
                link.push(lane, slot, Record::Begin { epoch, token: feed.token }, None);
                Cursor { slot, token: feed.token, db: 0, position: Some(0), unfinished: Vec::new() }
            }
            _ => return 0,
        };
        let bytes = cursor.advance(&shard, link);
        if cursor.db < DATABASES {
            copier.cursor = Some(cursor);
            return bytes;
        }
        let feed = shard.sink.get_mut(slot).feed_to(link).expect("the shard has been held since it was found");
        (feed.phase, feed.required) = (Phase::Unconfirmed, true);
        feed.mark = link.push(lane, slot, end, Some(feed.token));
        bytes
    }
}
