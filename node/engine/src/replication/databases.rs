//! Measures what the planner must know about this node's databases, and keeps their keys in the slots that it has chosen.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use ringcache_base::clock::Millis;
use ringcache_cluster::ClusterMap;
use ringcache_store::{Cause, home_slot};

use crate::keyspace::Keyspace;
use crate::sink::Shard;

const MEASURE_EVERY_MS: Millis = 1000;
/// A database's largest size is reported for this long, so that short bursts do not move slots back and forth.
const PEAK_HOLD_MS: Millis = 60_000;

#[derive(Default)]
pub(super) struct DatabaseSizes {
    measured_at: Millis,
    /// Each whole database has its recent peak here, in thousandths of the node's memory, with the time of that peak.
    peaks: BTreeMap<u8, (u16, Millis)>,
}

impl DatabaseSizes {
    /// Measures the whole databases again, if that is due. Returns whether the report has changed.
    pub(super) fn measure(&mut self, keyspace: &Keyspace, map: &ClusterMap, now: Millis) -> bool {
        if now < self.measured_at + MEASURE_EVERY_MS {
            return false;
        }
        self.measured_at = now;
        let before = self.report();
        let layout = map.layout();
        self.peaks.retain(|_, &mut (_, at)| now < at + PEAK_HOLD_MS);
        for shard in keyspace.shards() {
            for (db, _) in layout.homes().filter(|&(_, slot)| keyspace.shard_of(slot) == shard.index()) {
                let permille = (shard.database_bytes(db) as u64 * 1000 / keyspace.budget.max_memory()) as u16;
                if permille >= self.peaks.get(&db).map_or(1, |peak| peak.0) {
                    self.peaks.insert(db, (permille, now));
                }
            }
        }
        self.report() != before
    }

    pub(super) fn report(&self) -> Vec<(u8, u16)> {
        self.peaks.iter().map(|(&db, &(permille, _))| (db, permille)).collect()
    }
}

/// Returns the databases whose placement is about to change.
pub(super) fn closed(map: &ClusterMap) -> impl Iterator<Item = u8> {
    map.databases.changed().filter(|(_, database)| database.closed_in.is_some()).map(|(db, _)| db)
}

/// Returns the closed databases in which this node has keys, each with whether it leads their slots.
pub(super) fn closed_with_keys(keyspace: &Keyspace, map: &ClusterMap) -> Vec<(u8, bool)> {
    let mut found: Vec<(u8, bool)> = Vec::new();
    for db in closed(map) {
        for shard in keyspace.shards() {
            let filled = shard.sink.copies.slots().filter(|&slot| shard.count(slot, db).keys > 0);
            found.extend(filled.map(|slot| (db, shard.leads(slot))));
        }
    }
    found.sort_unstable();
    found.dedup();
    found
}

/// Removes the keys that a copy from a disk has from before their database's placement changed. They had been deleted by then,
/// and no command could reach them in this slot.
pub(super) fn remove_misplaced_keys(shard: &mut Shard, slot: u16, map: &ClusterMap) {
    for (db, database) in map.databases.changed().filter(|(_, database)| database.placed_in > 0) {
        if slot != home_slot(db) {
            if database.is_whole {
                shard.clear(slot, db);
            }
        } else if !database.is_whole {
            let mut misplaced: Vec<Box<[u8]>> = Vec::new();
            shard.scan(slot, db, 0, |entry| {
                misplaced.extend((ringcache_proto::slot_of(entry.key) != slot).then(|| entry.key.into()));
                ControlFlow::Continue(())
            });
            misplaced.iter().for_each(|key| shard.discard(&shard.hasher().key(slot, db, key), Cause::Replaced));
        }
    }
}
