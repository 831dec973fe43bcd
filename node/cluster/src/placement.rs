//! Where slots belong: a ring of virtual nodes, with a cap on each node's load.

use ringcache_store::home_slot;
use smallvec::SmallVec;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::{Assignment, ClusterMap, Database, Incarnation, Member, Runs};

const VIRTUAL_NODES_PER_WEIGHT: f64 = 150.0;
/// A node leads at most this multiple of its fair share.
const MAX_LOAD: f64 = 1.05;
/// However large its whole databases are, a node keeps this share of its weight on the ring.
const MIN_RING_SHARE: f64 = 0.05;

/// The members that should hold a slot, with the primary first. The list is empty if no node can hold it.
pub(crate) type Target = SmallVec<[Incarnation; 3]>;

/// A target for every slot. It depends only on the map's names, zones, weights, demotions, databases and number of
/// replicas, so every node computes the same targets.
#[derive(Clone, Debug, Default)]
pub struct Placement {
    /// What the targets were computed from.
    candidates: Vec<Candidate>,
    replicas: u8,
    chosen: Vec<(u16, Vec<String>)>,
    pub targets: Runs<Target>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Candidate {
    incarnation: Incarnation,
    pub(crate) name: String,
    pub(crate) zone: String,
    pub(crate) weight: f64,
    /// The node's share of the followers' copies goes by this, and its share of the primaries by `weight`.
    follower_weight: f64,
    demoted: bool,
}

impl Placement {
    pub fn of(map: &ClusterMap) -> Self {
        let mut placement = Self::default();
        placement.refresh(map);
        placement
    }

    /// Brings the placement up to date with the map, which is cheap if the ring is as it was.
    pub fn refresh(&mut self, map: &ClusterMap) {
        let placed = map.databases.changed().filter(|(_, database)| !database.nodes.is_empty());
        let placed: Vec<(u8, &Database)> = placed.collect();
        let mut candidates = candidates(map);
        candidates.iter_mut().for_each(|node| node.deduct(&placed, map.settings.replicas));
        let chosen: Vec<(u16, Vec<String>)> =
            placed.iter().map(|(db, database)| (home_slot(*db), database.nodes.clone())).collect();
        let replicas = map.settings.replicas;
        if candidates != self.candidates
            || replicas != self.replicas
            || chosen != self.chosen
            || self.targets.slot_count() == 0
        {
            // A small node has few virtual nodes, so chance alone could make it follow far more than its share. The first
            // release did not cap that, and its clusters keep their placement.
            let caps_copies = map.settings.weight_unit_bytes.is_some()
                && candidates.iter().any(|candidate| candidate.weight != candidates[0].weight)
                || placed.iter().any(|(_, database)| database.weight > 0.0);
            let ring = place(&candidates, replicas.into(), map.slots.slot_count(), caps_copies);
            let homes =
                chosen.iter().map(|(slot, names)| (*slot..slot + 1, prefer(names, ring.get(*slot), &candidates)));
            *self = Self { targets: ring.patched(homes), candidates, replicas, chosen };
        }
    }

    /// Counts the slots that have not yet reached their targets with every copy up and in sync.
    pub fn unsettled_slots(&self, map: &ClusterMap) -> usize {
        let settled = |assignment: &Assignment, target: &Target| {
            target.first() == Some(&assignment.primary)
                && target.len() == 1 + assignment.followers.len()
                && target.iter().all(|&member| assignment.is_in_sync(member) && map.is_up(member))
        };
        map.slots.zip(&self.targets).filter(|(_, now, target)| !settled(now, target)).map(|run| run.0.len()).sum()
    }

    /// Returns whether the member has every copy, and leads every slot, that it should.
    pub fn has_caught_up(&self, map: &ClusterMap, member: Incarnation) -> bool {
        map.slots.zip(&self.targets).all(|(_, assignment, target)| match target.iter().position(|&m| m == member) {
            Some(0) => assignment.primary == member,
            Some(_) => assignment.is_in_sync(member),
            None => true,
        })
    }
}

impl Candidate {
    /// Takes what the node leads of these whole databases from its share of the primaries, and what it follows from its share of
    /// the followers. A full node has one part of its memory for the first, and `replicas` parts for the second.
    fn deduct(&mut self, databases: &[(u8, &Database)], replicas: u8) {
        let (mut led, mut followed) = (0.0, 0.0);
        for (_, database) in databases {
            match database.nodes.iter().position(|name| *name == self.name) {
                Some(0) => led += database.weight,
                Some(_) => followed += database.weight,
                None => {}
            }
        }
        let (copies, least) = (f64::from(replicas) + 1.0, self.weight * MIN_RING_SHARE);
        self.follower_weight = (self.weight - followed * copies / f64::from(replicas.max(1))).max(least);
        self.weight = (self.weight - led * copies).max(least);
    }
}

pub(crate) fn candidates(map: &ClusterMap) -> Vec<Candidate> {
    let is_willing = |member: &Member| member.placed && !member.draining;
    let is_any_sound = map.nodes().any(|(_, member)| is_willing(member) && !member.has_failed_disk);
    let placed = |member: &Member| is_willing(member) && !(member.has_failed_disk && is_any_sound);
    let mut candidates: Vec<Candidate> = (map.nodes().filter(|(_, member)| placed(member)))
        .map(|(incarnation, member)| Candidate {
            incarnation,
            name: member.profile.name.clone(),
            zone: member.profile.zone.clone(),
            weight: member.weight,
            follower_weight: member.weight,
            demoted: member.demoted,
        })
        .collect();
    candidates.sort_by(|a, b| a.name.cmp(&b.name));
    candidates
}

/// Returns a target of the named nodes. The ring's own target makes up for any that can no longer hold the slot.
fn prefer(names: &[String], ring: &Target, nodes: &[Candidate]) -> Target {
    let named = names.iter().filter_map(|name| nodes.iter().find(|node| node.name == *name));
    let others = ring.iter().filter_map(|&member| nodes.iter().find(|node| node.incarnation == member));
    let mut chosen: Vec<&Candidate> =
        named.chain(others.filter(|node| !names.contains(&node.name))).take(ring.len()).collect();
    chosen.sort_by_key(|node| node.demoted);
    chosen.iter().map(|node| node.incarnation).collect()
}

/// With `caps_copies`, the slots that a node follows are capped as those that it leads are, wherever there is a choice.
fn place(nodes: &[Candidate], replicas: usize, slot_count: u16, caps_copies: bool) -> Runs<Target> {
    let mut ring: Vec<(u64, usize)> = Vec::new();
    for (index, node) in nodes.iter().enumerate() {
        let points = (node.weight * VIRTUAL_NODES_PER_WEIGHT).ceil() as u64;
        ring.extend((0..points).map(|point| (xxh3_64_with_seed(node.name.as_bytes(), point), index)));
    }
    ring.sort_unstable();
    let caps = |weight: fn(&Candidate) -> f64| {
        let total_weight: f64 = nodes.iter().map(weight).sum();
        nodes.iter().map(move |node| (f64::from(slot_count) * MAX_LOAD * weight(node) / total_weight).ceil() as usize)
    };
    let mut room: Vec<usize> = caps(|node| node.weight).collect();
    let mut follower_room: Vec<usize> =
        caps(|node| node.follower_weight).map(|cap| if caps_copies { cap * replicas } else { usize::MAX }).collect();
    let mut zones: Vec<&str> = nodes.iter().map(|node| &*node.zone).collect();
    zones.sort_unstable();
    zones.dedup();

    let mut targets: Runs<Target> = Runs::default();
    let mut last: Option<(usize, usize)> = None;
    for slot in 0..slot_count {
        let start = ring.partition_point(|&(point, _)| point < u64::MAX / u64::from(slot_count) * u64::from(slot));
        let clockwise = ring[start..].iter().chain(&ring[..start]).map(|&(_, node)| node);
        let Some(primary) = clockwise.clone().find(|&node| room[node] > 0) else { break };
        room[primary] -= 1;
        if last.replace((start, primary)) == Some((start, primary)) && !caps_copies {
            targets.extend_to(slot + 1, targets.get(slot - 1).clone());
            continue;
        }
        let mut chosen: SmallVec<[usize; 5]> = SmallVec::from_slice(&[primary]);
        while chosen.len() < nodes.len().min(1 + replicas) {
            let zones_left = chosen.len() < zones.len();
            let clashes =
                |node: usize, other: usize| node == other || zones_left && nodes[node].zone == nodes[other].zone;
            let is_free = |&node: &usize| !chosen.iter().any(|&other| clashes(node, other));
            let has_choice = (0..nodes.len()).filter(is_free).any(|node| follower_room[node] > 0);
            let next = clockwise.clone().filter(is_free).find(|&node| follower_room[node] > 0 || !has_choice);
            let next = next.expect("a node, in a new zone if one is left, is still unchosen");
            follower_room[next] = follower_room[next].saturating_sub(1);
            chosen.push(next);
        }
        chosen.sort_by_key(|&node| nodes[node].demoted);
        targets.extend_to(slot + 1, chosen.iter().map(|&node| nodes[node].incarnation).collect());
    }
    targets.extend_to(slot_count, Target::new());
    targets
}

#[cfg(test)]
mod tests {
    use super::*;

    fn nodes(count: u64) -> Vec<Candidate> {
        let node = |n| Candidate {
            incarnation: Incarnation(n),
            name: format!("node-{n}"),
            zone: String::new(),
            weight: 1.0,
            follower_weight: 1.0,
            demoted: false,
        };
        (0..count).map(node).collect()
    }

    fn led_by(targets: &Runs<Target>, node: u64) -> f64 {
        targets.iter().filter(|(_, target)| target[0] == Incarnation(node)).map(|(slots, _)| slots.len() as f64).sum()
    }

    #[test]
    fn no_node_leads_much_more_than_its_share() {
        for count in [1, 2, 3, 10, 100] {
            let targets = place(&nodes(count), 1, 16384, false);
            assert!((0..count).all(|node| led_by(&targets, node) <= 1.06 * 16384.0 / count as f64), "{count} nodes");
            assert!(targets.iter().all(|(_, target)| target.len() == count.min(2) as usize));
        }
    }

    #[test]
    fn a_join_moves_little_more_than_it_must() {
        for count in [2, 3, 5, 10, 29] {
            let (before, after) = (place(&nodes(count), 1, 16384, false), place(&nodes(count + 1), 1, 16384, false));
            let moved: usize = before.zip(&after).filter(|(_, a, b)| a[0] != b[0]).map(|run| run.0.len()).sum();
            assert!(moved as f64 <= 1.35 * 16384.0 / (count + 1) as f64, "{count} nodes: {moved}");
        }
    }

    #[test]
    fn shares_follow_weights() {
        let mut nodes = nodes(3);
        nodes[0].weight = 2.0;
        assert!((0.47..0.53).contains(&(led_by(&place(&nodes, 0, 16384, false), 0) / 16384.0)));
    }

    #[test]
    fn with_capped_copies_a_small_node_holds_little_more_than_its_share_whatever_its_name() {
        for name in 0..20 {
            let mut nodes = nodes(4);
            nodes[3] =
                Candidate { name: format!("small-{name}"), weight: 0.125, follower_weight: 0.125, ..nodes[3].clone() };
            let targets = place(&nodes, 1, 16384, true);
            let held = targets.iter().filter(|(_, target)| target.contains(&Incarnation(3)));
            let held: usize = held.map(|(slots, _)| slots.len()).sum();
            assert!(held as f64 <= 1.06 * 2.0 * 16384.0 * 0.125 / 3.125, "{name}: {held}");
        }
    }

    #[test]
    fn copies_are_spread_over_zones_as_far_as_zones_go() {
        let mut nodes = nodes(6);
        nodes.iter_mut().for_each(|node| node.zone = (node.incarnation.0 % 2).to_string());
        for (_, target) in place(&nodes, 2, 16384, false).iter() {
            assert_ne!(target[0].0 % 2, target[1].0 % 2);
            assert!(target[2] != target[0] && target[2] != target[1]);
        }
    }
}
