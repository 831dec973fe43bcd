//! Tracks the keys under `WATCH`.
//!
//! Watching a key gives it a *stamp*, and any change takes the stamp away. A watcher keeps only the number, so it may be
//! on any node and need not say when it is done. Whatever loses a stamp, such as a failover, merely aborts `EXEC`.

use std::collections::BTreeMap;

use super::KeyId;

/// When a shard has this many watches, the half that were watched longest ago are dropped.
const MAX_WATCHES: usize = 16 << 10;

#[derive(Default)]
pub struct Watches {
    watches: BTreeMap<KeyId, Watch>,
    turn: u64,
}

struct Watch {
    stamp: i64,
    /// The stamp was given in this epoch of the slot. It is invalid in any other, because the key may have changed on
    /// another node.
    epoch: u64,
    exists: bool,
    turn: u64,
}

impl Watches {
    pub(super) fn is_empty(&self) -> bool {
        self.watches.is_empty()
    }

    /// Returns the key's stamp, and first gives the key one if it has none.
    pub fn watch(&mut self, key: KeyId, epoch: u64, exists: bool) -> i64 {
        if self.watches.len() >= MAX_WATCHES {
            self.watches.retain(|_, watch| watch.turn + MAX_WATCHES as u64 / 2 > self.turn);
        }
        self.turn += 1;
        let stamp = self.stamp(key, epoch).unwrap_or_else(rand::random);
        self.watches.insert(key, Watch { stamp, epoch, exists, turn: self.turn });
        stamp
    }

    pub fn stamp(&self, key: KeyId, epoch: u64) -> Option<i64> {
        self.watches.get(&key).filter(|watch| watch.epoch == epoch).map(|watch| watch.stamp)
    }

    pub(super) fn touch(&mut self, key: KeyId) {
        self.watches.remove(&key);
    }

    pub(super) fn clear(&mut self, slot: u16, db: u8) {
        self.watches.extract_if(KeyId::all_of(slot, db), |_, watch| watch.exists).for_each(drop);
    }
}
