//! Models a node's files under `--fsync always`: a log whose unsynced end a crash tears, on a disk that may be slow, full
//! or failing.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::sync::mpsc::sync_channel;

use rand::prelude::*;
use ringcache_base::clock::Millis;
use ringcache_engine::{Cursor, Durability, Keyspace, Replay};
use ringcache_store::KeyHasher;

/// The log is replaced by a snapshot once it has this many blocks.
const MAX_BLOCKS: usize = 200;

#[derive(Default)]
pub(crate) struct Disk {
    hasher: KeyHasher,
    /// Each block has the records of whole commands of one shard.
    blocks: Vec<Vec<u8>>,
    /// This many of the blocks will survive a crash.
    synced_len: usize,
    round: u64,
    /// No sync finishes until this time.
    pub(crate) slow_until: Millis,
    /// Writes fail until this time, as they do while the disk is full or broken.
    pub(crate) failing_until: Millis,
}

impl Disk {
    /// Loads the files into the shards of a process that is starting, and has them journal their changes.
    pub(crate) fn load(&mut self, keyspace: &Keyspace, slots: u16) {
        let mut replay = vec![Replay::All; slots.into()];
        keyspace.shards().for_each(|mut shard| shard.set_hasher(self.hasher));
        self.blocks.iter().for_each(|block| keyspace.replay(block, &mut replay).expect("the block is sound"));
        keyspace.end_replay(true);
        self.round = 0;
        keyspace.attach_disk(&Arc::new(Durability::new(true, 1 << 20, sync_channel(1).0)), true);
    }

    /// Loses any number of the blocks that have not been synced.
    pub(crate) fn tear(&mut self, rng: &mut StdRng) {
        self.synced_len = rng.random_range(self.synced_len..=self.blocks.len());
        self.blocks.truncate(self.synced_len);
    }

    /// Does one step of the log's thread. A round is written in one step, and synced in the next.
    pub(crate) fn step(&mut self, keyspace: &Keyspace, slots: u16, now: Millis, rng: &mut StdRng) {
        let durability = keyspace.strict_disk().expect("the disk has been loaded");
        self.hasher = keyspace.lock(0).hasher();
        if now < self.failing_until {
            self.tear(rng);
            durability.has_failed.store(true, Relaxed);
            keyspace.shards().for_each(|mut shard| shard.sink.journal.set_logging(false));
        } else if now >= self.slow_until {
            if durability.has_failed.swap(false, Relaxed) || self.blocks.len() > MAX_BLOCKS {
                self.replace_by_snapshot(keyspace, slots);
            }
            self.synced_len = self.blocks.len();
            durability.synced_round.store(self.round, Release);
            durability.log_turns.fetch_add(1, Relaxed);
            self.round += 1;
            let blocks = keyspace.shards().map(|mut shard| shard.sink.journal.take_log(self.round));
            self.blocks.extend(blocks.filter(|block| !block.is_empty()));
        }
    }

    fn replace_by_snapshot(&mut self, keyspace: &Keyspace, slots: u16) {
        self.round += 1;
        for slot in 0..slots {
            Cursor::new(slot).save(&mut keyspace.lock_slot(slot), u64::MAX);
        }
        self.blocks.clear();
        for mut shard in keyspace.shards() {
            let journal = &mut shard.sink.journal;
            self.blocks.extend(journal.take_snapshot(0));
            journal.set_logging(true);
            journal.take_log(self.round);
        }
    }
}
