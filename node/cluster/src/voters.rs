//! Who votes in Raft.

use std::collections::BTreeSet;

use crate::{ClusterMap, Incarnation, Member, NodeId};

/// A node's claim to a vote, strongest first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Claim {
    /// The node is a voter that is up, and is neither stopping nor draining.
    Voting,
    /// The node is a voter that is down, but may only be restarting.
    BrieflyDown,
    /// The node has no vote, but follows the Raft log and could take one.
    Eligible,
    Draining,
    /// The node is draining and has no vote. It still runs, and may hold slots, so it needs a quorum as much as any
    /// other node.
    DrainingWithoutVote,
    Stopping,
    Absent,
}

/// Returns the voters that the cluster should have next. `is_caught_up` says whether a member follows the Raft log.
///
/// There are one, three or five, since an even number survives no more failures than one fewer. A voter that is down
/// keeps its vote as long as it keeps its place on the ring, and after that until another node can take the vote.
pub fn choose(
    map: &ClusterMap,
    voters: &BTreeSet<NodeId>,
    is_caught_up: impl Fn(Incarnation) -> bool,
) -> BTreeSet<NodeId> {
    let claim = |incarnation: Incarnation, member: &Member| {
        let willing = !member.stopping && !member.draining;
        match voters.contains(&member.profile.id) {
            true if willing && member.is_up() => Some(Claim::Voting),
            true if willing && member.placed && member.may_return() => Some(Claim::BrieflyDown),
            true if member.is_staying() => Some(Claim::Draining),
            true if member.is_up() => Some(Claim::Stopping),
            true => Some(Claim::Absent),
            false if !member.is_staying() || !is_caught_up(incarnation) => None,
            false => Some(if willing { Claim::Eligible } else { Claim::DrainingWithoutVote }),
        }
    };
    let voters_in = |zone: &str| {
        map.nodes().filter(|(_, member)| member.profile.zone == zone && voters.contains(&member.profile.id)).count()
    };
    let mut claims: Vec<(Claim, &Member)> =
        map.nodes().filter_map(|(incarnation, member)| Some((claim(incarnation, member)?, member))).collect();
    claims.sort_by_cached_key(|&(claim, member)| {
        (claim, member.stopping, voters_in(&member.profile.zone), member.profile.id)
    });
    let staying = |claims: &[(Claim, &Member)]| claims.iter().filter(|(_, member)| member.is_staying()).count();
    let must_hand_over = staying(&claims) > 0 && claims.iter().any(|&(claim, _)| claim == Claim::Stopping);
    let mut seats = match (claims.iter().filter(|&&(claim, _)| claim <= Claim::Eligible).count(), claims.len()) {
        (5.., _) => 5,
        (_, 3..) => 3,
        // A voter that came back wiped is about to be replaced by its own new id. Having fewer voters meanwhile would
        // be a risk.
        _ if voters.len() >= 3 && map.nodes().count() >= 3 && !must_hand_over => return voters.clone(),
        (_, 0) => return voters.clone(),
        _ => 1,
    };
    // Voters that stop must not take the quorum with them, even if that leaves a single voter.
    if staying(&claims[..seats]) <= seats / 2 && staying(&claims) > 0 {
        claims.retain(|(_, member)| member.is_staying());
        seats = seats.min((claims.len() - 1) | 1);
    }
    claims.iter().take(seats).map(|(_, member)| member.profile.id).collect()
}

/// Returns whether a node that is stopping still has a vote that another node is going to take.
pub fn is_yet_to_be_replaced(map: &ClusterMap, voters: &BTreeSet<NodeId>, node: NodeId) -> bool {
    voters.contains(&node) && !choose(map, voters, |_| true).contains(&node)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Edit, Health, Profile, Settings};

    fn cluster(nodes: u64) -> ClusterMap {
        let profile = |id: u64| Profile { id, nonce: id, name: id.to_string(), weight: 1.0, ..Profile::default() };
        (2..=nodes).fold(ClusterMap::founded(profile(1), Settings::default(), 0, 16), |map, id| {
            let mut map = map.draft();
            Edit::join(profile(id)).apply(&mut map).unwrap();
            map
        })
    }

    fn next(map: &ClusterMap, voters: &[NodeId]) -> Vec<NodeId> {
        choose(map, &voters.iter().copied().collect(), |_| true).into_iter().collect()
    }

    fn member(map: &mut ClusterMap, id: u64) -> &mut Member {
        map.members.get_mut(&Incarnation(id)).unwrap()
    }

    #[test]
    fn voters_grow_in_odd_numbers_up_to_five() {
        assert_eq!([1, 2, 3, 4, 5, 9].map(|nodes| next(&cluster(nodes), &[1]).len()), [1, 1, 3, 3, 5, 5]);
    }

    #[test]
    fn a_voter_that_is_down_is_replaced_only_after_the_heal_delay_and_only_if_another_can_vote() {
        for (nodes, after) in [(4, [1, 3, 4]), (3, [1, 2, 3])] {
            let mut map = cluster(nodes);
            member(&mut map, 2).health = Health::Down;
            assert_eq!(next(&map, &[1, 2, 3]), [1, 2, 3]);
            member(&mut map, 2).placed = false;
            assert_eq!(next(&map, &[1, 2, 3]), after);
        }
    }

    #[test]
    fn stopping_voters_hand_their_votes_to_those_that_stay() {
        let mut map = cluster(6);
        (1..=3).for_each(|id| member(&mut map, id).stopping = true);
        assert_eq!(next(&map, &[1, 2, 3, 4, 5]), [4, 5, 6]);

        let mut map = cluster(3);
        member(&mut map, 1).stopping = true;
        assert_eq!(next(&map, &[1, 2, 3]), [1, 2, 3]);
        member(&mut map, 2).stopping = true;
        assert_eq!(next(&map, &[1, 2, 3]), [3]);
    }

    #[test]
    fn a_draining_node_is_given_a_vote_only_for_want_of_others() {
        let mut map = cluster(4);
        member(&mut map, 2).draining = true;
        assert_eq!(next(&map, &[1]), [1, 3, 4]);

        let mut map = cluster(2);
        member(&mut map, 2).draining = true;
        assert_eq!(next(&map, &[1]), [1]);
        member(&mut map, 1).stopping = true;
        assert_eq!(next(&map, &[1]), [2]);
    }

    #[test]
    fn the_seat_of_a_wiped_voter_is_kept_unless_a_stop_would_then_end_the_quorum() {
        let (mut map, voters) = (cluster(3), BTreeSet::from([1, 2, 99]));
        assert_eq!(choose(&map, &voters, |_| false), voters);
        member(&mut map, 1).stopping = true;
        assert_eq!(choose(&map, &voters, |_| false), [2].into());
    }
}
