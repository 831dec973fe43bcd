//! Failure detection.
//!
//! Every node reports to every voter, and every voter keeps a detector. So a new Raft leader already knows how long
//! each node has been silent, and the election overlaps the failure timeout instead of following it.

use std::collections::{BTreeMap, BTreeSet};

use ringcache_base::clock::Millis;
use serde::{Deserialize, Serialize};

use crate::{ClusterMap, Incarnation, Level, NodeId, Position, Slots};

/// A node that is starting, or has just joined, may be silent for this many failure timeouts.
const MAX_TIMEOUTS_STARTING: u64 = 3;

/// A node's heartbeat.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Report {
    pub member: Incarnation,
    /// The version of the map that the node acts on.
    pub version: u64,
    /// The node has begun to serve every slot that it was given up to this version.
    pub opened_version: u64,
    /// The changes of followers that the node wants as a primary. It repeats each one until the map shows it.
    pub requests: Vec<FollowerRequest>,
    /// The positions of the copies that the node loaded from its disk, sorted by slot. Only slots that still count its
    /// previous incarnation as in sync are listed.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub kept: Vec<(u16, Position)>,
    /// The node can speak every feature level up to this one.
    #[serde(default)]
    pub level: Level,
    /// The node's disk keeps it from taking writes, or has done so lately.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub has_failed_disk: bool,
    /// The node has keys in these closed databases. The flag says whether they are in slots that it leads.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub closed_with_keys: Vec<(u8, bool)>,
    /// These whole databases have lately taken this many thousandths of the node's memory.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub database_sizes: Vec<(u8, u16)>,
}

impl Report {
    /// Makes the report of a node of this release that serves all its slots under this version, and asks for nothing.
    pub fn new(member: Incarnation, version: u64) -> Self {
        let (requests, kept, closed_with_keys, database_sizes) = Default::default();
        Self {
            member,
            version,
            opened_version: version,
            requests,
            kept,
            level: Level::CURRENT,
            has_failed_disk: false,
            closed_with_keys,
            database_sizes,
        }
    }
}

/// A primary's request about one follower of some slots.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FollowerRequest {
    pub slots: Slots,
    pub epoch: u64,
    pub follower: Incarnation,
    pub token: u64,
    pub verdict: Verdict,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Verdict {
    /// The follower has a whole copy, and the primary already waits for its acknowledgements.
    InSync,
    /// The follower lags behind the primary, or its copy differs.
    Expel,
}

/// What a Raft leader with a quorum says of a node that reports to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Standing {
    /// The node may serve, once it has the map of this version.
    Up {
        version: u64,
    },
    Down,
}

impl Standing {
    /// Returns `None` if the incarnation is over, so that the node has to join again.
    pub fn of(member: Incarnation, map: &ClusterMap) -> Option<Self> {
        let member = map.members.get(&member).filter(|member| member.may_return())?;
        Some(if member.is_up() { Self::Up { version: map.version } } else { Self::Down })
    }
}

#[derive(Default)]
pub struct Detector {
    watches: BTreeMap<Incarnation, Watch>,
    /// When each node that has yet to join last said that it is on its way.
    starting: BTreeMap<NodeId, Millis>,
    last_look: Millis,
    /// Silence counts only from this time on. Before it, this node could not judge the others, because it was paused,
    /// cut off, or not a voter.
    judging_since: Millis,
}

/// What this node has heard from one member.
#[derive(Default)]
struct Watch {
    watched_since: Millis,
    /// The member holds no slots, and has not been heard yet. It cannot report before it has the map, so it gets as
    /// much time as a member that is behind.
    is_newcomer: bool,
    heard_at: Option<Millis>,
    /// The member counts as caught up when it next reports at least this version.
    version_due: u64,
    caught_up_at: Millis,
    /// When this node first saw the member down in the map.
    down_since: Option<Millis>,
    report: Option<Report>,
}

impl Watch {
    fn new(now: Millis) -> Self {
        Self { watched_since: now, caught_up_at: now, ..Self::default() }
    }
}

impl Detector {
    /// Records a report, and returns whether it differs from the member's last one.
    pub fn hear(&mut self, report: Report, map: &ClusterMap, now: Millis) -> bool {
        if !map.members.contains_key(&report.member) {
            return false;
        }
        let watch = self.watches.entry(report.member).or_insert_with(|| Watch::new(now));
        if report.version >= watch.version_due {
            watch.version_due = map.version;
            watch.caught_up_at = now;
        }
        // A node that reports but cannot follow the map is stuck, and counts as silent.
        if now <= watch.caught_up_at.max(self.judging_since) + map.settings.max_stall_ms() {
            watch.heard_at = Some(now);
        }
        watch.report.replace(report) != watch.report
    }

    pub fn hear_starting(&mut self, node: NodeId, map: &ClusterMap, now: Millis) {
        self.starting.insert(node, now);
        self.starting.retain(|&id, _| map.nodes().any(|(_, member)| member.profile.id == id));
    }

    /// Returns whether the node has lately said that it is starting, as it does for as long as it loads its keys.
    pub(crate) fn is_starting(&self, node: NodeId, map: &ClusterMap) -> bool {
        let allowed_ms = MAX_TIMEOUTS_STARTING * map.settings.failure_timeout_ms;
        self.starting.get(&node).is_some_and(|&heard| self.last_look <= heard + allowed_ms)
    }

    /// Brings the detector up to the time `now`. It must be called several times per failure timeout, and before
    /// planning.
    pub fn look(&mut self, map: &ClusterMap, me: NodeId, voters: &BTreeSet<NodeId>, now: Millis) {
        let timeout = map.settings.failure_timeout_ms;
        self.watches.retain(|incarnation, _| map.members.contains_key(incarnation));
        let mut voters_heard = usize::from(voters.contains(&me));
        for (&incarnation, member) in &map.members {
            let watch = self.watches.entry(incarnation).or_insert_with(|| Watch::new(now));
            watch.is_newcomer = watch.heard_at.is_none() && voters.contains(&me) && map.holdings(incarnation) == (0, 0);
            watch.down_since = if member.is_up() { None } else { watch.down_since.or(Some(now)) };
            let other_voter = member.profile.id != me && !member.retired && voters.contains(&member.profile.id);
            // Peers that are cut off together were last heard at different times. With a whole timeout here, the later
            // ones would still make a majority when the earliest is due to be declared down.
            voters_heard += usize::from(other_voter && watch.heard_at.is_some_and(|heard| now < heard + timeout / 2));
        }
        let paused = now > self.last_look + timeout / 2;
        if paused || !voters.contains(&me) || voters_heard <= voters.len() / 2 {
            self.judging_since = now;
        }
        self.last_look = now;
    }

    /// Returns whether this node could judge nobody at its last look: it heard too few voters, had been paused, or was
    /// not a voter.
    pub fn cannot_judge(&self) -> bool {
        self.judging_since == self.last_look
    }

    /// Returns how long the member has certainly been silent.
    pub(crate) fn silence(&self, member: Incarnation) -> Millis {
        match self.watches.get(&member) {
            Some(Watch { heard_at: None, is_newcomer: true, watched_since, .. }) => {
                self.since(Some(*watched_since)) / MAX_TIMEOUTS_STARTING
            }
            watch => self.since(watch.map(|watch| watch.heard_at.unwrap_or(watch.watched_since))),
        }
    }

    /// Returns how long the member has certainly been down in the map.
    pub(crate) fn down_for(&self, member: Incarnation) -> Millis {
        self.since(self.watches.get(&member).and_then(|watch| watch.down_since))
    }

    /// Returns whether the member has reported within the last `span` milliseconds.
    pub fn heard_within(&self, member: Incarnation, span: Millis) -> bool {
        self.watches.get(&member).and_then(|watch| watch.heard_at).is_some_and(|heard| self.last_look <= heard + span)
    }

    pub(crate) fn report(&self, member: Incarnation) -> Option<&Report> {
        self.watches.get(&member)?.report.as_ref()
    }

    fn since(&self, time: Option<Millis>) -> Millis {
        time.map_or(0, |time| self.last_look.saturating_sub(time.max(self.judging_since)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Edit, Profile, Settings};

    const TIMEOUT_MS: Millis = 1000;
    const CUT_AT: Millis = 5000;

    /// Simulates a voter that last hears each of the other voters at these times. Returns, for each of them, the time
    /// at which the voter would declare it down, if ever.
    fn verdicts(last_heard: &[Millis]) -> Vec<Option<Millis>> {
        let profile = |id: NodeId| {
            let mut profile = Profile { id, nonce: id, name: format!("n{id}"), weight: 1.0, ..Profile::default() };
            profile.addresses.host = profile.name.clone();
            profile
        };
        let mut settings = Settings::default();
        settings.failure_timeout_ms = TIMEOUT_MS;
        let mut map = ClusterMap::founded(profile(0), settings, 0, 16);
        let voters: BTreeSet<NodeId> = (0..=last_heard.len() as NodeId).collect();
        for &id in voters.iter().skip(1) {
            map = map.draft();
            Edit::join(profile(id)).apply(&mut map).unwrap();
        }
        let mut detector = Detector::default();
        let mut verdicts = vec![None; last_heard.len()];
        let version = map.version;
        let peers = || map.members.keys().copied().skip(1);
        for now in (0..2 * CUT_AT).step_by(25) {
            for (member, _) in peers().zip(last_heard).filter(|&(_, &last)| now <= last) {
                detector.hear(Report::new(member, version), &map, now);
            }
            detector.look(&map, 0, &voters, now);
            for (member, verdict) in peers().zip(&mut verdicts) {
                *verdict = verdict.or((detector.silence(member) >= TIMEOUT_MS).then_some(now));
            }
        }
        verdicts
    }

    #[test]
    fn a_silent_minority_is_down_after_exactly_the_timeout() {
        let due = Some(CUT_AT + TIMEOUT_MS);
        assert_eq!(verdicts(&[CUT_AT, Millis::MAX]), [due, None]);
        assert_eq!(verdicts(&[CUT_AT, CUT_AT, Millis::MAX, Millis::MAX]), [due, due, None, None]);
    }

    #[test]
    fn a_voter_that_is_cut_off_blames_nobody_although_the_last_reports_came_at_different_times() {
        for spread in [0, 25, 125, 250, 475] {
            assert_eq!(verdicts(&[CUT_AT - spread, CUT_AT]), [None; 2], "{spread} ms apart");
            assert_eq!(verdicts(&[CUT_AT - spread, CUT_AT - spread, CUT_AT, CUT_AT]), [None; 4], "{spread} ms apart");
        }
    }
}
