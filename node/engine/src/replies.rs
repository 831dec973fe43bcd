//! Remembers the replies to forwarded commands, so that a command that is sent again runs at most once.
//!
//! A node that forwards a command gives it a [`RequestId`]. The primary sends the reply to the followers together with the
//! command's changes. So whichever copy leads next has either both or neither, and can answer the command or run it.
//!
//! A *lane* carries one command at a time, so only the last reply of each lane is kept. It is forgotten after
//! twice the time for which a sender may ask for it. To save memory, it may be reduced to the fact that its command ran.

use std::collections::BTreeSet;

use hashbrown::HashMap;
use ringcache_base::clock::{self, Millis};
use ringcache_cluster::Incarnation;

/// A command may be sent again for this long after it was first sent.
pub const MAX_RESEND_MS: Millis = 300_000;
/// When there is no room for a reply, those that are older than this are reduced. Nearly all of them have been delivered.
const MIN_KEEP_MS: Millis = 2000;
/// A pass over all the lanes is made at most this often.
const PRUNE_INTERVAL_MS: Millis = 1000;
/// A lane takes roughly this much memory beyond its reply.
const LANE_OVERHEAD_BYTES: usize = 96;

/// Names one forwarded command. This is part of the peer protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RequestId {
    /// The upper 48 bits are the forwarding node's incarnation, and the rest tell its lanes apart.
    pub lane: u64,
    /// This rises with each command on the lane.
    pub sequence: u64,
}

impl RequestId {
    pub fn new(node: Incarnation, lane: u16, sequence: u64) -> Self {
        Self { lane: node.0 << u16::BITS | u64::from(lane), sequence }
    }

    pub fn sender(self) -> Incarnation {
        Incarnation(self.lane >> u16::BITS)
    }
}

/// Says what is known of a command that has run before.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Recalled<'a> {
    Reply(&'a [u8]),
    /// The reply has not been kept.
    Forgotten,
}

#[derive(Default)]
pub struct Replies {
    lanes: HashMap<u64, Kept>,
    /// Each lane is listed here under the slot of its last command.
    by_slot: BTreeSet<(u16, u64)>,
    reply_bytes: usize,
    pruned_at: Millis,
    pub(crate) max_reply_bytes: usize,
}

struct Kept {
    slot: u16,
    sequence: u64,
    kept_at: Millis,
    /// This is empty once the reply has been reduced.
    reply: Box<[u8]>,
}

impl Replies {
    /// Returns `None` if the command has not run on this copy.
    pub fn recall(&self, id: RequestId) -> Option<Recalled<'_>> {
        let kept = self.lanes.get(&id.lane).filter(|kept| kept.sequence >= id.sequence)?;
        let is_known = kept.sequence == id.sequence && !kept.reply.is_empty();
        Some(if is_known { Recalled::Reply(&kept.reply) } else { Recalled::Forgotten })
    }

    pub(crate) fn bytes(&self) -> usize {
        self.reply_bytes + self.lanes.len() * LANE_OVERHEAD_BYTES
    }

    /// Keeps a reply, and returns as much of it as was kept. The slots of a shard may have different primaries, so a lane's
    /// replies can arrive out of order.
    pub(crate) fn keep<'r>(&mut self, slot: u16, id: RequestId, reply: &'r [u8]) -> &'r [u8] {
        let now = clock::monotonic();
        if self.reply_bytes + reply.len() > self.max_reply_bytes {
            self.prune(now, MIN_KEEP_MS);
        }
        let old = self.lanes.get(&id.lane);
        if old.is_some_and(|old| old.sequence > id.sequence) {
            return &[];
        }
        self.reply_bytes -= old.map_or(0, |old| old.reply.len());
        let reply = if self.reply_bytes + reply.len() <= self.max_reply_bytes { reply } else { &[] };
        self.reply_bytes += reply.len();
        let kept = Kept { slot, sequence: id.sequence, kept_at: now, reply: reply.into() };
        let old_slot = self.lanes.insert(id.lane, kept).map(|old| old.slot);
        if old_slot != Some(slot) {
            old_slot.into_iter().for_each(|old_slot| _ = self.by_slot.remove(&(old_slot, id.lane)));
            self.by_slot.insert((slot, id.lane));
        }
        reply
    }

    /// Returns the slot's replies, for a follower whose copy has just become whole.
    pub(crate) fn of_slot(&self, slot: u16) -> impl Iterator<Item = (RequestId, &[u8])> {
        self.by_slot.range((slot, 0)..=(slot, u64::MAX)).map(|&(_, lane)| {
            let kept = &self.lanes[&lane];
            (RequestId { lane, sequence: kept.sequence }, &*kept.reply)
        })
    }

    /// Forgets the replies of a copy that has been dropped, whose commands the next copy may not have.
    pub(crate) fn forget_slot(&mut self, slot: u16) {
        for (_, lane) in self.by_slot.extract_if((slot, 0)..=(slot, u64::MAX), |_| true) {
            self.reply_bytes -= self.lanes.remove(&lane).map_or(0, |kept| kept.reply.len());
        }
    }

    /// Forgets the lanes that nobody may ask about any more.
    pub(crate) fn forget_old(&mut self, now: Millis) {
        if now >= self.pruned_at + 10 * PRUNE_INTERVAL_MS {
            self.prune(now, 2 * MAX_RESEND_MS);
        }
    }

    /// Forgets the old lanes, and reduces the replies that are older than `max_age_ms`.
    fn prune(&mut self, now: Millis, max_age_ms: Millis) {
        if now < self.pruned_at + PRUNE_INTERVAL_MS {
            return;
        }
        self.pruned_at = now;
        self.lanes.retain(|&lane, kept| {
            let age_ms = now.saturating_sub(kept.kept_at);
            if age_ms > max_age_ms {
                self.reply_bytes -= std::mem::take(&mut kept.reply).len();
            }
            !(age_ms > 2 * MAX_RESEND_MS && self.by_slot.remove(&(kept.slot, lane)))
        });
        self.lanes.shrink_to(2 * self.lanes.len());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_command_that_has_run_is_never_taken_for_a_new_one() {
        let mut replies = Replies { max_reply_bytes: 8, ..Replies::default() };
        let id = |lane, sequence| RequestId::new(Incarnation(7), lane, sequence);
        replies.keep(1, id(0, 5), b"five");
        replies.keep(2, id(0, 4), b"late");
        replies.keep(2, id(1, 6), b"too large");
        assert_eq!(replies.recall(id(0, 5)), Some(Recalled::Reply(b"five")));
        assert_eq!(replies.recall(id(0, 4)), Some(Recalled::Forgotten));
        assert_eq!(replies.recall(id(1, 6)), Some(Recalled::Forgotten));
        assert_eq!(replies.recall(id(0, 7)), None);

        replies.prune(clock::monotonic() + MAX_RESEND_MS, MIN_KEEP_MS);
        assert_eq!(replies.recall(id(0, 5)), Some(Recalled::Forgotten));
        replies.forget_slot(1);
        assert_eq!(replies.recall(id(0, 5)), None);
        replies.forget_old(clock::monotonic() + 3 * MAX_RESEND_MS);
        assert_eq!((replies.bytes(), replies.of_slot(2).count()), (0, 0));
    }
}
