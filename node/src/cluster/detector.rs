//! Failure detection.
//!
//! Every node reports to every voter, and every voter keeps a detector. So a new Raft leader already knows how long
//! each node has been silent, and the election overlaps the failure timeout instead of following it.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::{ClusterMap, Incarnation, NodeId, Slots};
use crate::clock::Millis;

/// A node that reports but cannot follow the map for this many failure timeouts counts as silent.
const MAX_TIMEOUTS_BEHIND: u64 = 3;

/// A node's heartbeat.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Report {
    pub(crate) member: Incarnation,
    /// The version of the map that it acts on.
    pub(crate) version: u64,
    /// It has begun to serve every slot that it was given up to this version.
    pub(crate) opened_version: u64,
    /// What it wants as a primary. Repeated until the map shows it.
    pub(crate) requests: Vec<FollowerRequest>,
}

/// A primary's request about one follower of some slots.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct FollowerRequest {
    pub(crate) slots: Slots,
    pub(crate) epoch: u64,
    pub(crate) follower: Incarnation,
    pub(crate) token: u64,
    pub(crate) verdict: Verdict,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Verdict {
    /// It has a whole copy, and the primary already waits for it.
    InSync,
    /// It lags or differs.
    Expel,
}

/// What a Raft leader with a quorum says of a node that reports to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Standing {
    /// It may serve, once it has the map of this version.
    Up {
        version: u64,
    },
    Down,
}

impl Standing {
    /// `None` if the incarnation is over, so that the node has to join again.
    pub(crate) fn of(member: Incarnation, map: &ClusterMap) -> Option<Self> {
        let member = map.members.get(&member).filter(|member| member.may_return())?;
        Some(if member.is_up() { Self::Up { version: map.version } } else { Self::Down })
    }
}

#[derive(Default)]
pub(crate) struct Detector {
    watches: BTreeMap<Incarnation, Watch>,
    last_look: Millis,
    /// Silence from before this is this node's own fault: it was paused, cut off, or not a voter.
    sighted_since: Millis,
}

#[derive(Default)]
struct Watch {
    watched_since: Millis,
    /// It holds no slots yet. It cannot report before it has the map, so it gets as long as one that is behind.
    is_newcomer: bool,
    heard_at: Option<Millis>,
    /// It counts as caught up when it next reports this version.
    version_due: u64,
    caught_up_at: Millis,
    /// When this node first saw that the map has it down.
    down_since: Option<Millis>,
    report: Option<Report>,
}

impl Watch {
    fn new(now: Millis) -> Self {
        Self { watched_since: now, caught_up_at: now, ..Self::default() }
    }
}

impl Detector {
    /// Returns whether the report says anything new.
    pub(crate) fn hear(&mut self, report: Report, map: &ClusterMap, now: Millis) -> bool {
        if !map.members.contains_key(&report.member) {
            return false;
        }
        let watch = self.watches.entry(report.member).or_insert_with(|| Watch::new(now));
        if report.version >= watch.version_due {
            (watch.version_due, watch.caught_up_at) = (map.version, now);
        }
        let patience = MAX_TIMEOUTS_BEHIND * map.settings.failure_timeout_ms;
        if now <= watch.caught_up_at.max(self.sighted_since) + patience {
            watch.heard_at = Some(now);
        }
        watch.report.replace(report) != watch.report
    }

    /// To be called several times a failure timeout, and before planning.
    pub(crate) fn look(&mut self, map: &ClusterMap, me: NodeId, voters: &BTreeSet<NodeId>, now: Millis) {
        let timeout = map.settings.failure_timeout_ms;
        self.watches.retain(|incarnation, _| map.members.contains_key(incarnation));
        let mut voters_heard = usize::from(voters.contains(&me));
        for (&incarnation, member) in &map.members {
            let watch = self.watches.entry(incarnation).or_insert_with(|| Watch::new(now));
            watch.is_newcomer = watch.heard_at.is_none() && voters.contains(&me) && map.holdings(incarnation) == (0, 0);
            watch.down_since = if member.is_up() { None } else { watch.down_since.or(Some(now)) };
            let other_voter = member.profile.id != me && !member.retired && voters.contains(&member.profile.id);
            voters_heard += usize::from(other_voter && watch.heard_at.is_some_and(|heard| now < heard + timeout));
        }
        let paused = now > self.last_look + timeout / 2;
        if paused || !voters.contains(&me) || voters_heard <= voters.len() / 2 {
            self.sighted_since = now;
        }
        self.last_look = now;
    }

    /// Whether this node hears too few voters to judge anyone.
    pub(crate) fn is_blind(&self) -> bool {
        self.sighted_since == self.last_look
    }

    /// How long the member has certainly been silent.
    pub(super) fn silence(&self, member: Incarnation) -> Millis {
        match self.watches.get(&member) {
            Some(Watch { heard_at: None, is_newcomer: true, watched_since, .. }) => {
                self.since(Some(*watched_since)) / MAX_TIMEOUTS_BEHIND
            }
            watch => self.since(watch.map(|watch| watch.heard_at.unwrap_or(watch.watched_since))),
        }
    }

    /// How long the member has certainly been down in the map.
    pub(super) fn down_for(&self, member: Incarnation) -> Millis {
        self.since(self.watches.get(&member).and_then(|watch| watch.down_since))
    }

    /// Whether the member has reported within this long.
    pub(crate) fn heard_within(&self, member: Incarnation, span: Millis) -> bool {
        self.watches.get(&member).and_then(|watch| watch.heard_at).is_some_and(|heard| self.last_look <= heard + span)
    }

    pub(super) fn report(&self, member: Incarnation) -> Option<&Report> {
        self.watches.get(&member)?.report.as_ref()
    }

    fn since(&self, time: Option<Millis>) -> Millis {
        time.map_or(0, |time| self.last_look.saturating_sub(time.max(self.sighted_since)))
    }
}
