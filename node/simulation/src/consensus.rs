//! Models what Raft guarantees, and also its weaknesses: commits take time and can outlive their leader, elections take
//! time, and a leader that has lost its quorum goes on answering for a while.

use std::collections::BTreeSet;
use std::sync::Arc;

use rand::prelude::*;
use ringcache_base::clock::Millis;
use ringcache_cluster::{ClusterMap, NodeId, Update};

use crate::network::Network;
use crate::process::Machine;

const LEADER_LEASE_MS: Millis = 750;
const ELECTION_SPREAD_MS: Millis = 150;

pub(crate) struct Raft {
    committed: Arc<ClusterMap>,
    pub(crate) voters: BTreeSet<NodeId>,
    /// This holds the index of the leader's machine and the nonce of its process.
    leader: Option<(usize, u64)>,
    quorum_at: Millis,
    election_at: Millis,
    proposal: Option<(Update, Millis)>,
}

impl Raft {
    pub(crate) fn new(founded: ClusterMap, founder: NodeId) -> Self {
        Self {
            committed: Arc::new(founded),
            voters: [founder].into(),
            leader: None,
            quorum_at: 0,
            election_at: 0,
            proposal: None,
        }
    }

    pub(crate) fn map(&self) -> Arc<ClusterMap> {
        self.committed.clone()
    }

    pub(crate) fn leader(&self) -> Option<usize> {
        self.leader.map(|(index, _)| index)
    }

    /// Returns the machine that believes it leads with a quorum.
    pub(crate) fn leading(&self, machines: &[Machine], now: Millis) -> Option<usize> {
        let (index, nonce) = self.leader.filter(|_| now < self.quorum_at + LEADER_LEASE_MS)?;
        (machines[index].is_running(now) && machines[index].profile.nonce == nonce).then_some(index)
    }

    pub(crate) fn is_idle(&self) -> bool {
        self.proposal.is_none()
    }

    pub(crate) fn propose(&mut self, update: Update, due: Millis) {
        self.proposal = Some((update, due));
    }

    /// A leader that is stopping hands over at once.
    pub(crate) fn step_down(&mut self, now: Millis) {
        self.leader = None;
        self.election_at = now;
    }

    pub(crate) fn has_quorum(
        &self,
        voters: &BTreeSet<NodeId>,
        index: usize,
        machines: &[Machine],
        network: &Network,
        now: Millis,
    ) -> bool {
        let votes = machines.iter().enumerate().filter(|(other, machine)| {
            voters.contains(&machine.profile.id) && machine.is_running(now) && network.connects(index, *other)
        });
        machines[index].is_running(now) && votes.count() > voters.len() / 2
    }

    /// Elects and commits. Returns the map that a commit has just replaced, if any.
    pub(crate) fn step(
        &mut self,
        machines: &mut [Machine],
        network: &Network,
        now: Millis,
        rng: &mut StdRng,
    ) -> Option<Arc<ClusterMap>> {
        let has_quorum = |index: usize| self.has_quorum(&self.voters, index, machines, network, now);
        let sitting = self.leader.filter(|&(index, nonce)| machines[index].profile.nonce == nonce && has_quorum(index));
        let (leader, commits) = match sitting {
            Some((index, _)) => (index, true),
            None if now < self.election_at => return None,
            None => {
                let candidates = (0..machines.len())
                    .filter(|&index| self.voters.contains(&machines[index].profile.id) && has_quorum(index));
                let is_stopping =
                    |index: usize| machines[index].process.as_ref().is_some_and(|process| process.is_stopping);
                let candidates: Vec<(bool, u32, usize)> =
                    candidates.map(|index| (is_stopping(index), rng.random(), index)).collect();
                // The last leader's proposal may or may not have reached the new one.
                let leader = candidates.into_iter().min()?.2;
                let survives = rng.random();
                self.proposal = self.proposal.take().filter(|_| survives).map(|(update, _)| (update, now));
                (leader, survives)
            }
        };
        self.leader = Some((leader, machines[leader].profile.nonce));
        self.quorum_at = now;
        self.election_at = now + LEADER_LEASE_MS + rng.random_range(0..ELECTION_SPREAD_MS);
        let next = self
            .proposal
            .take_if(|(_, due)| commits && *due <= now)
            .and_then(|(update, _)| update.apply(&self.committed));
        let replaced = next.map(|next| std::mem::replace(&mut self.committed, Arc::new(next)));
        machines[leader].process.as_mut().expect("a leader is awake").map = self.committed.clone();
        replaced
    }
}
