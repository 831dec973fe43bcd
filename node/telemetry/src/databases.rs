//! Defines a node's figures for each numbered database.

use ringcache_store::SPREADABLE_DATABASES;
use serde::{Deserialize, Serialize};

/// The first release reads exactly 16 databases, so the others travel in a field of their own.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Databases {
    #[serde(rename = "databases")]
    low: [Database; SPREADABLE_DATABASES as usize],
    /// These are sorted by number.
    #[serde(rename = "high_databases")]
    high: Vec<(u8, Database)>,
}

/// `cluster.proto` says what the figures mean.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Database {
    pub keys: u64,
    pub expiring: u64,
    pub bytes: u64,
    pub cross_slot_errors: u64,
    pub split_transactions: u64,
}

impl Databases {
    /// Returns the databases that have a figure other than zero, by number.
    pub fn iter(&self) -> impl Iterator<Item = (u8, Database)> {
        (0..).zip(self.low).chain(self.high.iter().copied()).filter(|&(_, database)| database != Database::default())
    }

    pub fn add(&mut self, db: u8, more: Database) {
        let total = match self.high.binary_search_by_key(&db, |&(db, _)| db) {
            _ if more == Database::default() => return,
            _ if db < SPREADABLE_DATABASES => &mut self.low[usize::from(db)],
            Ok(index) => &mut self.high[index].1,
            Err(index) => &mut self.high.insert_mut(index, (db, Database::default())).1,
        };
        total.keys += more.keys;
        total.expiring += more.expiring;
        total.bytes += more.bytes;
        total.cross_slot_errors += more.cross_slot_errors;
        total.split_transactions += more.split_transactions;
    }
}
