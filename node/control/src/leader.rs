//! What the Raft leader does: commit edits, plan, and keep Raft's own membership in line with the map.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::sync::Arc;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use rand::seq::IteratorRandom;
use ringcache_base::clock;
use ringcache_cluster::{ClusterMap, Edit, NodeId, Placement, Update, voters};
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep, timeout};

use crate::Control;
use crate::request::Request;

#[derive(Debug, Serialize, Deserialize)]
pub enum EditError {
    /// The node that was asked could not commit the edit as leader, though the edit may still take effect. If that node
    /// knows the leader, it gives the leader's id, start number and peer address.
    NotLeader(Option<(NodeId, (u64, String))>),
    Refused(String),
}

impl Control {
    /// Has the leader make an edit, whichever node leads. Returns a version of the map that shows the edit.
    pub(crate) async fn ask_leader(&self, edit: Edit) -> Result<u64, EditError> {
        let ask = |id: NodeId| self.ask(id, edit.clone());
        // Edits can be repeated and only the leader acts, so with no leader in touch, everyone is asked at once.
        let candidates =
            self.leader().map_or_else(|| [self.peers.known(), vec![self.profile.id]].concat(), |id| vec![id]);
        let mut asked: BTreeSet<NodeId> = candidates.iter().copied().collect();
        let mut answers: FuturesUnordered<_> = candidates.into_iter().map(ask).collect();
        while let Some(answer) = answers.next().await {
            match answer {
                Err(EditError::NotLeader(Some((leader, (start, address))))) if asked.insert(leader) => {
                    self.peers.learn(leader, start, &address);
                    answers.push(ask(leader));
                }
                Err(EditError::NotLeader(_)) => {}
                decided => return decided,
            }
        }
        Err(EditError::NotLeader(None))
    }

    /// Has the leader make an edit, with one attempt. It may be called on any runtime.
    pub async fn try_submit(self: &Arc<Self>, edit: Edit) -> Result<u64, EditError> {
        self.on_own_thread(async move |control| control.ask_leader(edit).await).await
    }

    /// Has the leader make an edit, even if there is an election first, and lets this node's own map catch up. It may be
    /// called on any runtime.
    pub async fn submit(self: &Arc<Self>, edit: Edit) -> Result<u64, EditError> {
        self.on_own_thread(async move |control| control.ask_until_decided(edit).await).await
    }

    async fn ask_until_decided(&self, edit: Edit) -> Result<u64, EditError> {
        let timeout = self.failure_timeout();
        let start = Instant::now();
        loop {
            match self.ask_leader(edit.clone()).await {
                Err(EditError::NotLeader(_)) if start.elapsed() < 2 * timeout => sleep(timeout / 20).await,
                Err(error) => return Err(error),
                Ok(version) => {
                    let applied =
                        self.reports.wait_for(|report| report.as_ref().is_none_or(|report| report.version >= version));
                    let _ = tokio::time::timeout(timeout, applied).await;
                    return Ok(version);
                }
            }
        }
    }

    async fn ask(&self, id: NodeId, edit: Edit) -> Result<u64, EditError> {
        if id == self.profile.id {
            return self.edit(edit).await;
        }
        self.peers
            .call(id, &Request::Edit(edit), self.failure_timeout())
            .await
            .unwrap_or(Err(EditError::NotLeader(None)))
    }

    pub(crate) async fn edit(&self, edit: Edit) -> Result<u64, EditError> {
        let version = self.commit(|map, _| edit.apply(map)).await?;
        self.replan.notify_one();
        Ok(version)
    }

    async fn commit(
        &self,
        change: impl FnOnce(&mut ClusterMap, &mut Placement) -> Result<(), String>,
    ) -> Result<u64, EditError> {
        let consensus = self.consensus();
        let not_leader =
            || EditError::NotLeader(consensus.leader().and_then(|id| Some((id, self.peers.start_and_address(id)?))));
        let mut placement = self.editing.lock().await;
        let is_leading = consensus.is_leading();
        let map = Some(self.map()).filter(|map| is_leading && map.version > 0).ok_or_else(not_leader)?;
        let mut draft = map.draft();
        change(&mut draft, &mut placement).map_err(EditError::Refused)?;
        let Some(update) = Update::between(&map, &draft, clock::unix_ms()) else { return Ok(map.version) };
        if consensus.propose(update, self.failure_timeout()).await { Ok(draft.version) } else { Err(not_leader()) }
    }
}

pub(crate) async fn plan(control: &Control) -> Infallible {
    loop {
        let _ = timeout(control.failure_timeout() / 25, control.replan.notified()).await;
        let planned = control.commit(|map, placement| {
            control.look();
            ringcache_cluster::plan(map, &control.detector.lock(), placement);
            Ok(())
        });
        // An error needs no handling. Either this node is not the leader, or the commit failed and the next round plans
        // afresh from whichever map resulted.
        let _ = planned.await;
    }
}

/// Passes the leadership on when this node leads but hears too few voters. A leader that can call the others but cannot
/// be called keeps its quorum, so Raft would never depose it. Yet it hears no reports, and so tells no node that it may
/// serve.
pub(crate) async fn step_down_if_cut_off(control: &Control) -> Infallible {
    // This counts rounds rather than time, since a pause of this process, however long, also makes the detector blind
    // for one round.
    let mut blind_rounds = 0;
    loop {
        let consensus = control.consensus();
        let failure_timeout = control.failure_timeout();
        blind_rounds =
            if consensus.is_leading() && control.detector.lock().cannot_judge() { blind_rounds + 1 } else { 0 };
        let others = consensus.voters().into_iter().filter(|&id| id != control.profile.id);
        let successor = others.choose(&mut rand::rng());
        if let Some(successor) = successor.filter(|_| blind_rounds > 6) {
            tracing::warn!("giving up the Raft leadership, since most voters' reports do not reach this node");
            consensus.transfer_leadership(successor, failure_timeout).await;
            blind_rounds = 0;
        }
        sleep(failure_timeout / 10).await;
    }
}

/// Makes every running node a Raft learner, and makes voters of those that [`voters::choose`] picks.
pub(crate) async fn keep_voters(control: &Control) -> Infallible {
    let mut maps = control.maps.subscribe();
    loop {
        let consensus = control.consensus();
        let failure_timeout = control.failure_timeout();
        if consensus.is_leading() {
            let map = maps.get();
            let running = map.nodes().filter(|(_, member)| member.may_return()).map(|(_, member)| member.profile.id);
            let is_caught_up =
                |member| control.detector.lock().heard_within(member, map.settings.failure_timeout_ms / 2);
            let voters = voters::choose(&map, &consensus.voters(), is_caught_up);
            if timeout(2 * failure_timeout, consensus.change_membership(voters, running.collect())).await.is_err() {
                sleep(failure_timeout).await;
            }
        }
        let _ = timeout(failure_timeout / 10, maps.next()).await;
    }
}
