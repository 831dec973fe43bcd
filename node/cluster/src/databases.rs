//! What an operator has set for each numbered database, and the [`Layout`] by which requests find their slots.

use std::collections::BTreeMap;

use ringcache_base::{Error, Result};
use ringcache_proto::{SLOT_COUNT, slot_of};
use ringcache_store::{DatabaseSet, SPREADABLE_DATABASES, home_slot};
use serde::{Deserialize, Serialize};

use crate::{Ack, Level, Slots};

/// Holds the databases that differ from the default. The serde form is a stored format, from the second level on.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Databases(BTreeMap<u8, Database>);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Database {
    /// The name is empty if none has been given.
    pub name: String,
    /// All the keys are in the database's home slot. Otherwise each is in the slot of its hash.
    pub is_whole: bool,
    /// `None` stands for the default, which is to evict only from a spread database.
    pub(crate) evicts: Option<bool>,
    /// `None` follows the cluster's setting.
    pub ack: Option<Ack>,
    /// Unless this is empty, a whole database is led by a node of this zone.
    pub zone: String,
    /// The placement is about to change, and writes have been held since this version of the map.
    pub closed_in: Option<u64>,
    /// This version of the map last changed the placement.
    pub placed_in: u64,
    /// A large whole database takes up this much of the weight of each node that has a copy. It is zero for any other.
    pub(crate) weight: f64,
    /// These nodes are to hold the home slot, with the primary first. The list is empty if the ring decides that.
    pub(crate) nodes: Vec<String>,
}

impl Database {
    fn default_for(db: u8) -> Self {
        Self {
            name: String::new(),
            is_whole: db >= SPREADABLE_DATABASES,
            evicts: None,
            ack: None,
            zone: String::new(),
            closed_in: None,
            placed_in: 0,
            weight: 0.0,
            nodes: Vec::new(),
        }
    }

    /// Whether the eviction policy may remove the database's keys.
    pub fn evicts(&self) -> bool {
        self.evicts.unwrap_or(!self.is_whole)
    }
}

impl Databases {
    pub fn get(&self, db: u8) -> Database {
        self.0.get(&db).cloned().unwrap_or_else(|| Database::default_for(db))
    }

    pub(crate) fn set(&mut self, db: u8, database: Database) {
        if database == Database::default_for(db) {
            self.0.remove(&db);
        } else {
            self.0.insert(db, database);
        }
    }

    /// Returns the databases that differ from the default, by number.
    pub fn changed(&self) -> impl Iterator<Item = (u8, &Database)> {
        self.0.iter().map(|(&db, database)| (db, database))
    }

    pub(crate) fn is_default(&self) -> bool {
        self.0.is_empty()
    }

    /// Finds a database by the name that it was given, by `db` and its number, or by its number alone.
    pub fn named(&self, name: &str) -> Option<u8> {
        let given = self.changed().find(|(_, database)| !name.is_empty() && database.name == name);
        given.map(|(db, _)| db).or_else(|| name.strip_prefix("db").unwrap_or(name).parse().ok())
    }

    pub fn layout(&self, level: Level) -> Layout {
        let [low, high] = [0, SPREADABLE_DATABASES].map(Database::default_for);
        let get = |db: u8| self.0.get(&db).unwrap_or(if db < SPREADABLE_DATABASES { &low } else { &high });
        let select = |is_in: fn(&Database) -> bool| (0..=u8::MAX).filter(|&db| is_in(get(db))).collect();
        let versions = self.changed().map(|(_, database)| database.closed_in.unwrap_or(database.placed_in));
        Layout {
            version: versions.max().unwrap_or(0),
            level,
            whole: select(|database| database.is_whole),
            closed: select(|database| database.closed_in.is_some()),
            protected: select(|database| !database.evicts()),
            has_own_ack: select(|database| database.ack.is_some()),
            sync: select(|database| database.ack == Some(Ack::Sync)),
        }
    }
}

/// Holds what a request must know about the databases, in a form that is quick to ask.
#[derive(Clone, Copy, Debug, Default)]
pub struct Layout {
    /// This differs whenever a database has been closed, or has changed its placement.
    pub version: u64,
    level: Level,
    whole: DatabaseSet,
    /// These databases take no writes while their placement changes.
    pub closed: DatabaseSet,
    /// The keys of these databases are never evicted.
    pub protected: DatabaseSet,
    has_own_ack: DatabaseSet,
    sync: DatabaseSet,
}

impl Layout {
    /// Returns the slot of all the database's keys, if it is whole.
    #[inline]
    pub fn home_of(&self, db: u8) -> Option<u16> {
        self.whole.contains(db).then(|| home_slot(db))
    }

    #[inline]
    pub fn slot_of(&self, db: u8, key: &[u8]) -> u16 {
        self.home_of(db).unwrap_or_else(|| slot_of(key))
    }

    /// Returns the slots in which the database's keys can be.
    pub fn slots_of(&self, db: u8) -> Slots {
        self.home_of(db).map_or(0..SLOT_COUNT, |home| home..home + 1)
    }

    /// Returns each whole database with its slot.
    pub fn homes(&self) -> impl Iterator<Item = (u8, u16)> {
        self.whole.iter().map(|db| (db, home_slot(db)))
    }

    /// Returns the database's own `ack`, if it has one.
    #[inline]
    pub fn ack_of(&self, db: u8) -> Option<Ack> {
        self.has_own_ack.contains(db).then(|| if self.sync.contains(db) { Ack::Sync } else { Ack::Async })
    }

    /// Refuses a database that some node of the cluster may not know yet.
    #[inline]
    pub fn check_level(&self, db: u8) -> Result {
        let needed = if db < SPREADABLE_DATABASES { Level::FIRST } else { Level::SECOND };
        self.level.require(needed, || format!("database {db}")).map_err(|why| Error::rejected(format!("ERR {why}")))
    }

    /// Refuses a write that can no longer be held, because it is part of a command that is already running.
    #[inline]
    pub fn check_writable(&self, db: u8) -> Result {
        if self.closed.contains(db) {
            return Err(Error::fixed("TRYAGAIN the placement of the database is being changed"));
        }
        self.check_level(db)
    }
}
