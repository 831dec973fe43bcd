//! Applies a command of very many records in steps, so that a follower goes on serving its own slots meanwhile.
//!
//! Between the steps, the slots that the command has reached are *half changed*. Nobody may see that state: such a slot
//! is not read, promoted or saved, and its records are kept from the log until the last step.

use std::collections::BTreeSet;

use ringcache_cluster::Incarnation;

use crate::keyspace::{HeldShard, Keyspace};
use crate::record::Record;
use crate::sink::Shard;

/// A step does about this much [work](Record::work), which takes about a millisecond.
const STEP_WORK: usize = 1024;

pub(super) struct LargeChange {
    /// Every one of these has been decoded once, so they are known to be readable.
    records: Vec<u8>,
    applied_bytes: usize,
    /// A record may leave out its key if that is the same as the last.
    last_key: Vec<u8>,
    half_changed: BTreeSet<u16>,
}

impl LargeChange {
    /// Up to this much work is applied in one go.
    pub(super) const MIN_WORK: usize = 8 * STEP_WORK;

    pub(super) fn new(records: Vec<u8>) -> Self {
        Self { records, applied_bytes: 0, last_key: Vec::new(), half_changed: BTreeSet::new() }
    }

    /// Calls `apply` with the next few of the peer's records and their locked shards. Returns whether any are left.
    pub(super) fn step(
        &mut self,
        keyspace: &Keyspace,
        peer: Incarnation,
        mut apply: impl FnMut(&mut Shard, u16, Record<'_>),
    ) -> bool {
        let mut shards = HeldShard::new(keyspace);
        let (mut rest, mut last_key): (&[u8], &[u8]) = (&self.records[self.applied_bytes..], &self.last_key);
        let mut work: usize = 0;
        while work < STEP_WORK {
            let Ok(Some((slot, record))) = Record::decode(&mut rest, &mut last_key) else {
                self.half_changed.iter().for_each(|&slot| shards.lock(slot).sink.end_steps(slot));
                return false;
            };
            let shard = shards.lock(slot);
            // A replaced primary's records change nothing, and must not hold back the log of a slot that this node leads.
            if shard.sink.copies.get(slot).source() == Some(peer) && self.half_changed.insert(slot) {
                shard.sink.begin_steps(slot);
            }
            work += record.work();
            apply(shard, slot, record);
        }
        self.applied_bytes = self.records.len() - rest.len();
        self.last_key = last_key.to_vec();
        true
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::sync::mpsc::sync_channel;

    use ringcache_store::Kind;

    use super::*;
    use crate::journal::Durability;
    use crate::replay::Replay;
    use crate::testing::{Pair, START, TestNode};

    const KEYS: usize = 3 * LargeChange::MIN_WORK;

    /// The primary writes many keys in one command. The follower receives all of that, and takes the first step.
    fn send_large_change(pair: &Pair) {
        (0..KEYS).for_each(|number| pair.primary.put(7, &format!("key:{number}"), "value"));
        while let Some(frame) = pair.primary.replicator.next_frame(&pair.primary.link(), START) {
            pair.follower.replicator.receive(&pair.follower.link(), frame.header, &frame.payload.concat()).unwrap();
        }
        assert!(pair.follower.replicator.apply_step(&pair.follower.link()));
    }

    fn begin_large_change(pair: &Pair) {
        send_large_change(pair);
        assert!(
            pair.follower.get(7, "key:0").is_some() && pair.follower.get(7, &format!("key:{}", KEYS - 1)).is_none()
        );
    }

    fn finish(pair: &Pair) {
        while pair.follower.replicator.apply_step(&pair.follower.link()) {}
    }

    #[test]
    fn only_the_slot_that_is_being_changed_is_hidden_and_only_until_the_last_step() {
        let pair = Pair::new();
        let is_hidden = |slot| pair.follower.keyspace().lock(0).sink.copies.is_half_changed(slot);
        begin_large_change(&pair);
        assert_eq!([is_hidden(7), is_hidden(8)], [true, false]);
        finish(&pair);
        assert!(!is_hidden(7));
        assert_eq!(pair.follower.position(7), pair.primary.position(7));
    }

    #[test]
    fn a_large_range_is_sent_as_a_few_records_and_removed_in_steps() {
        let pair = Pair::new();
        let len_on = |node: &TestNode| {
            let key = node.key(7, "list");
            node.keyspace().lock(0).peek(&key).unwrap().collection().len()
        };
        let key = pair.primary.key(7, "list");
        for _ in 0..KEYS {
            pair.primary.keyspace().lock(0).edit(key, Kind::List, 0).unwrap().insert_item(0, b"item", None).unwrap();
        }
        pair.exchange(START);
        pair.primary.keyspace().lock(0).edit(key, Kind::List, 0).unwrap().remove_ranks(1..KEYS);
        let frame = pair.primary.replicator.next_frame(&pair.primary.link(), START).unwrap();
        assert!(frame.payload.concat().len() < 2000);
        pair.follower.replicator.receive(&pair.follower.link(), frame.header, &frame.payload.concat()).unwrap();
        assert!(pair.follower.replicator.apply_step(&pair.follower.link()));
        assert_eq!(len_on(&pair.follower), KEYS - STEP_WORK);
        finish(&pair);
        assert_eq!((len_on(&pair.follower), pair.follower.position(7)), (1, pair.primary.position(7)));
    }

    #[test]
    fn a_follower_is_promoted_only_once_it_has_finished() {
        let pair = Pair::new();
        begin_large_change(&pair);
        pair.follower.apply(&pair.map_after_failover());
        let leads_later = |slot| {
            pair.follower.replicator.tick(START + 5000);
            pair.follower.keyspace().lock(0).leads(slot)
        };
        assert_eq!([leads_later(7), leads_later(8)], [false, true]);
        finish(&pair);
        assert!(leads_later(7));
        assert!(pair.follower.get(7, &format!("key:{}", KEYS - 1)).is_some());
    }

    #[test]
    fn a_replaced_primary_holds_back_no_slot_of_its_successor() {
        let pair = Pair::new();
        pair.follower.apply(&pair.map_after_failover());
        pair.follower.replicator.tick(START + 5000);
        send_large_change(&pair);
        assert!(!pair.follower.keyspace().lock(0).sink.copies.is_half_changed(7));
    }

    #[test]
    fn a_node_that_stops_finishes_the_change_before_it_saves() {
        let pair = Pair::new();
        begin_large_change(&pair);
        pair.follower.replicator.freeze();
        assert_eq!(pair.follower.position(7), pair.primary.position(7));
    }

    #[test]
    fn the_log_gets_all_of_the_change_or_none() {
        let pair = Pair::new();
        let keyspace = pair.follower.keyspace();
        keyspace.attach_disk(&Arc::new(Durability::new(false, 1 << 20, sync_channel(1).0)), true);
        begin_large_change(&pair);
        assert!(keyspace.lock(0).sink.journal.take_log(1).is_empty());
        finish(&pair);
        let restarted = Keyspace::new(64 << 20, 1, 8);
        let log = keyspace.lock(0).sink.journal.take_log(2);
        restarted.replay(&log, &mut [Replay::All; 8]).unwrap();
        assert_eq!(restarted.lock(0).count(7, 0).keys, KEYS as u64);
    }
}
