//! Chooses the nodes of the whole databases that the ring would place badly: the large ones, and those with a zone.
//!
//! The choice is stored in the map, and is changed only for a clear gain, because a move copies the whole database.

use ringcache_store::home_slot;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::placement::{Candidate, candidates};
use crate::{ClusterMap, Database, Detector};

/// A database counts as large from this many thousandths of its primary's memory, and until it has half as many.
const LARGE_PERMILLE: u16 = 10;
/// A database's weight is updated once it is off by this share.
const WEIGHT_TOLERANCE: f64 = 0.25;
/// A database moves only to a node whose load is lower by more than this share of the database's own weight.
const MIN_GAIN: f64 = 0.5;

pub(crate) fn place_databases(map: &mut ClusterMap, detector: &Detector) {
    let reports = map.nodes().filter_map(|(node, _)| detector.report(node));
    let large = reports.flat_map(|report| &report.database_sizes).map(|&(db, _)| db);
    let mut numbers: Vec<u8> = large.chain(map.databases.changed().map(|(db, _)| db)).collect();
    numbers.sort_unstable();
    numbers.dedup();
    // Smaller databases choose first, since they are cheaper to move.
    numbers.sort_by(|&a, &b| map.databases.get(a).weight.total_cmp(&map.databases.get(b).weight));
    let nodes = if numbers.is_empty() { Vec::new() } else { candidates(map) };
    for db in numbers.into_iter().filter(|_| !nodes.is_empty()) {
        let mut database = map.databases.get(db);
        database.weight = if database.is_whole { weigh(map, detector, db, database.weight) } else { 0.0 };
        database.nodes = choose(map, &nodes, db, &database);
        map.databases.set(db, database);
    }
}

/// Returns the weight that a whole database is to have, from its present one and its primary's report.
fn weigh(map: &ClusterMap, detector: &Detector, db: u8, weight: f64) -> f64 {
    let slot = map.slots.get(home_slot(db));
    let Some(report) = detector.report(slot.primary).filter(|report| report.opened_version >= slot.epoch) else {
        return weight;
    };
    let permille = report.database_sizes.iter().find(|size| size.0 == db).map_or(0, |size| size.1);
    let measured = f64::from(permille) / 1000.0 * map.member(slot.primary).weight;
    match permille {
        _ if permille < if weight > 0.0 { LARGE_PERMILLE / 2 } else { LARGE_PERMILLE } => 0.0,
        _ if (measured - weight).abs() <= WEIGHT_TOLERANCE * weight => weight,
        _ => measured,
    }
}

/// Returns the least loaded nodes for a database, given where the others are. The primary comes first. Returns none
/// if the ring is to decide.
pub(crate) fn choose(map: &ClusterMap, nodes: &[Candidate], db: u8, database: &Database) -> Vec<String> {
    if !database.is_whole || database.weight == 0.0 && database.zone.is_empty() {
        return Vec::new();
    }
    let in_sync = map.slots.get(home_slot(db)).in_sync().map(|copy| map.member(copy).profile.name.clone());
    let present: Vec<String> = if database.nodes.is_empty() { in_sync.collect() } else { database.nodes.clone() };
    // With `copies` of 1 this compares what the nodes lead, and otherwise all that they hold.
    let best = |among: &mut dyn Iterator<Item = &Candidate>, copies: usize| -> Option<Candidate> {
        let has_copy = |names: &[String], node: &Candidate| names.iter().take(copies).any(|name| *name == node.name);
        let cost = |node: &Candidate| {
            let others = map.databases.changed().filter(|&(other, it)| other != db && has_copy(&it.nodes, node));
            let is_new = !has_copy(&present, node);
            let own = database.weight * if is_new { 1.0 + MIN_GAIN } else { 1.0 };
            let load = if own > 0.0 { own + others.map(|(_, other)| other.weight).sum::<f64>() } else { 0.0 };
            // A load is never negative, so its bits sort as it does.
            ((load / node.weight).to_bits(), is_new, xxh3_64_with_seed(node.name.as_bytes(), db.into()))
        };
        among.min_by_key(|node| cost(node)).cloned()
    };
    let has_zone = !database.zone.is_empty() && nodes.iter().any(|node| node.zone == database.zone);
    let may_lead = |node: &&Candidate| !has_zone || node.zone == database.zone;
    let mut chosen: Vec<Candidate> = best(&mut nodes.iter().filter(may_lead), usize::MAX).into_iter().collect();
    for _ in 0..map.settings.replicas {
        let unchosen = nodes.iter().filter(|node| !chosen.contains(node));
        let mut in_new_zone = unchosen.clone().filter(|node| chosen.iter().all(|other| other.zone != node.zone));
        let next = best(&mut in_new_zone, usize::MAX).or_else(|| best(&mut unchosen.clone(), usize::MAX));
        chosen.extend(next);
    }
    let primary = best(&mut chosen.iter().filter(may_lead), 1);
    chosen.sort_by_key(|node| (Some(node) != primary.as_ref(), node.name.clone()));
    chosen.into_iter().map(|node| node.name).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Edit, Incarnation, Placement, Profile, Report, Settings};

    /// Plans a cluster whose databases have these sizes until nothing changes, and returns its map.
    fn settled(nodes: u64, replicas: u8, sizes: &[(u8, u16)]) -> ClusterMap {
        let profile = |id: u64| {
            let mut profile = Profile { id, nonce: id, name: format!("n{id}"), weight: 1.0, ..Profile::default() };
            profile.addresses.host = profile.name.clone();
            profile
        };
        let mut map = ClusterMap::founded(profile(1), Settings::default(), 0, 16384);
        map.settings.replicas = replicas;
        for id in 2..=nodes {
            map = map.draft();
            Edit::join(profile(id)).apply(&mut map).unwrap();
        }
        let mut detector = Detector::default();
        detector.hear(Report { database_sizes: sizes.to_vec(), ..Report::new(Incarnation(1), map.version) }, &map, 0);
        for _ in 0..10 {
            let before = map.databases.clone();
            place_databases(&mut map, &detector);
            if map.databases == before {
                return map;
            }
        }
        panic!("{sizes:?} never settled on {nodes} nodes");
    }

    #[test]
    fn databases_of_any_sizes_settle() {
        for seed in 0..300u64 {
            let draw = |salt: u8, below: u64| xxh3_64_with_seed(&[salt], seed) % below;
            let sizes: Vec<(u8, u16)> =
                (16..17 + draw(0, 12) as u8).map(|db| (db, 10 + draw(db, 200) as u16)).collect();
            let (nodes, replicas) = (2 + draw(1, 6), draw(2, 3) as u8);
            let map = settled(nodes, replicas, &sizes);
            let copies = nodes.min(u64::from(replicas) + 1) as usize;
            assert!(sizes.iter().all(|&(db, _)| map.databases.get(db).nodes.len() == copies), "seed {seed}");
        }
    }

    #[test]
    fn large_databases_get_different_primaries_which_lead_fewer_other_slots() {
        for (nodes, count) in [(3, 1), (3, 2), (3, 3), (5, 4)] {
            let sizes: Vec<(u8, u16)> = (20..20 + count).map(|db| (db, 150)).collect();
            let targets = Placement::of(&settled(nodes, 1, &sizes)).targets;
            let led = |node: Incarnation| -> usize {
                targets.iter().filter(|(_, target)| target[0] == node).map(|(slots, _)| slots.len()).sum()
            };
            let mut primaries: Vec<Incarnation> = sizes.iter().map(|&(db, _)| targets.get(home_slot(db))[0]).collect();
            primaries.sort_unstable();
            primaries.dedup();
            assert_eq!(primaries.len(), sizes.len(), "{count} on {nodes}");
            for other in (1..=nodes).map(Incarnation).filter(|node| !primaries.contains(node)) {
                assert!(primaries.iter().all(|&primary| led(primary) < led(other)), "{count} on {nodes}");
            }
        }
    }
}
