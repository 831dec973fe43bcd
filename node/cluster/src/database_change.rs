//! Carries out an operator's change to a database.
//!
//! A change of placement takes two steps, since it is safe only while the database is empty. The order *closes* the
//! database, which holds its writes. Once every node has seen that and has reported whether it has keys there, the planner
//! opens the database again, with the new placement or the old.

use ringcache_store::SPREADABLE_DATABASES;
use serde::{Deserialize, Serialize};

use crate::database_placement::choose;
use crate::placement::candidates;
use crate::{Ack, ClusterMap, Database, Detector, Level, Report};

const MAX_NAME_BYTES: usize = 64;

/// Each field that is `None` leaves its setting as it is.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct DatabaseChange {
    pub db: u8,
    pub name: Option<String>,
    pub is_whole: Option<bool>,
    pub evicts: Option<bool>,
    pub ack: Option<Ack>,
    pub zone: Option<String>,
}

impl DatabaseChange {
    pub(crate) fn apply(self, map: &mut ClusterMap) -> Result<(), String> {
        let db = self.db;
        map.settings.level.require(Level::SECOND, || "changing a database".into())?;
        let before = map.databases.get(db);
        let mut database = before.clone();
        let will_be_whole = self.is_whole.unwrap_or(database.is_whole != database.closed_in.is_some());
        if !will_be_whole && db >= SPREADABLE_DATABASES {
            return Err(format!("database {db} is always whole; only databases 0 to 15 can be spread"));
        }
        database.closed_in = (will_be_whole != database.is_whole).then(|| database.closed_in.unwrap_or(map.version));
        if let Some(name) = self.name {
            check_name(map, db, &name)?;
            database.name = name;
        }
        if let Some(zone) = self.zone {
            check_zone(map, will_be_whole, &zone)?;
            database.zone = zone;
            // The nodes are chosen at once, so that the cluster does not count as settled before the database has moved.
            database.nodes = choose(map, &candidates(map), db, &database);
        }
        database.evicts = self.evicts.or(database.evicts);
        database.ack = self.ack.or(database.ack);
        if database != before {
            map.databases.set(db, database);
            map.note("configured", format!("changed the settings of database {db}"));
        }
        Ok(())
    }
}

fn check_name(map: &ClusterMap, db: u8, name: &str) -> Result<(), String> {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
    if name.len() > MAX_NAME_BYTES || !name.bytes().all(is_allowed) {
        return Err(format!("a name has at most {MAX_NAME_BYTES} letters, digits, hyphens, underscores and dots"));
    }
    match map.databases.named(name) {
        Some(other) if other != db => Err(format!("the name {name} stands for database {other}")),
        _ => Ok(()),
    }
}

fn check_zone(map: &ClusterMap, is_whole: bool, zone: &str) -> Result<(), String> {
    if zone.is_empty() {
        Ok(())
    } else if !is_whole {
        Err("only a whole database can be led in one zone".into())
    } else if map.nodes().all(|(_, member)| member.profile.zone != zone) {
        Err(format!("no node is in the zone {:?}", ringcache_base::excerpt(zone.as_bytes(), MAX_NAME_BYTES)))
    } else {
        Ok(())
    }
}

/// Ends each change of placement that can now be decided, and lets the database take writes again. The placement changes only
/// if every node has reported that it has no key in the database.
pub(crate) fn finish_changes(map: &mut ClusterMap, detector: &Detector) {
    let closed = map.databases.changed().filter_map(|(db, database)| Some((db, database.closed_in?)));
    for (db, closed_in) in closed.collect::<Vec<(u8, u64)>>() {
        let Some(verdict) = judge(map, detector, db, closed_in) else { continue };
        let mut database = Database { closed_in: None, ..map.databases.get(db) };
        if verdict.is_ok() {
            database.is_whole = !database.is_whole;
            database.placed_in = map.version;
        }
        if !database.is_whole {
            database.zone.clear();
        }
        let placement = if database.is_whole { "whole" } else { "spread" };
        map.databases.set(db, database);
        match verdict {
            Ok(()) => map.note("placed", format!("database {db} is now {placement}")),
            Err(why) => map.note("not-placed", format!("database {db} stays {placement}, because {why}")),
        }
    }
}

/// Says whether the placement may change, or why not. Returns `None` if that is not known yet.
fn judge(map: &ClusterMap, detector: &Detector, db: u8, closed_in: u64) -> Option<Result<(), &'static str>> {
    if map.slots.iter().any(|(_, slot)| !map.is_up(slot.primary)) {
        return Some(Err("some slots have no primary that is up"));
    }
    let running = map.members.iter().filter(|(_, member)| member.is_up());
    let reports = running.map(|(&member, _)| detector.report(member).filter(|report| report.version >= closed_in));
    let reports: Vec<&Report> = reports.collect::<Option<_>>()?;
    let has_keys = |is_led: bool| reports.iter().any(|report| report.closed_with_keys.contains(&(db, is_led)));
    if has_keys(true) {
        return Some(Err("it has keys"));
    }
    // A follower may still have keys that its primary has deleted. It must lose them first, since it may take over.
    (!has_keys(false)).then_some(Ok(()))
}
