//! Gives out the ids with which a forwarded command can be sent again, and still runs at most once.

use std::sync::Arc;

use parking_lot::Mutex;
use ringcache_cluster::{Level, View};
use ringcache_engine::RequestId;

/// A node has a lane for this much of its memory, since each costs every shard of the other nodes a little of theirs.
const BYTES_PER_LANE: u64 = 32 << 10;
const MIN_LANES: u64 = 2048;

pub(crate) struct Lanes(Arc<Mutex<Pool>>);

#[derive(Default)]
struct Pool {
    /// The last lane to be freed is used first, since the primaries keep a reply for each lane that has ever been used.
    free: Vec<u16>,
    opened: u16,
    max_lanes: u16,
    sequence: u64,
}

/// Keeps a lane for one command, until its reply is no longer wanted.
pub(crate) struct Lane {
    pub(crate) id: RequestId,
    number: u16,
    pool: Arc<Mutex<Pool>>,
}

impl Lanes {
    pub(crate) fn new(max_memory: u64) -> Self {
        let max_lanes = (max_memory / BYTES_PER_LANE).clamp(MIN_LANES, u16::MAX.into()) as u16;
        Self(Arc::new(Mutex::new(Pool { max_lanes, ..Pool::default() })))
    }

    /// Returns `None` if every lane is in use, or if some node may not know about lanes yet.
    pub(crate) fn take(&self, view: &View) -> Option<Lane> {
        if view.map.settings.level < Level::SECOND {
            return None;
        }
        let mut pool = self.0.lock();
        let number = match pool.free.pop() {
            Some(number) => number,
            None if pool.opened == pool.max_lanes => return None,
            None => {
                pool.opened += 1;
                pool.opened
            }
        };
        pool.sequence += 1;
        Some(Lane { id: RequestId::new(view.me, number, pool.sequence), number, pool: self.0.clone() })
    }
}

impl Drop for Lane {
    fn drop(&mut self) {
        self.pool.lock().free.push(self.number);
    }
}
