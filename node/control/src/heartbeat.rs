//! Sends this node's reports to the voters, and receives the reports of other nodes.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::io;
use std::sync::Arc;

use ringcache_base::clock::{self, Millis};
use ringcache_cluster::{Incarnation, NodeId, Report, Standing};
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use crate::Control;
use crate::request::{Heartbeat, Request};
use crate::rollback::DiskMark;
use crate::timings::{Stamp, Timing};

/// Keeps one reporting task for each voter, so that a voter that hangs delays no other.
pub(crate) async fn report(
    control: &Arc<Control>,
    is_stuck: impl Fn() -> bool,
    on_standing: impl Fn(Standing, Millis) + Clone + Send + 'static,
) -> Infallible {
    let mut tasks: BTreeMap<NodeId, AbortOnDropHandle<()>> = BTreeMap::new();
    loop {
        let consensus = control.consensus();
        let mut listeners = consensus.voters();
        listeners.extend(consensus.leader());
        if is_stuck() {
            listeners.clear();
        }
        tasks.retain(|id, _| listeners.contains(id));
        for id in listeners {
            tasks.entry(id).or_insert_with(|| {
                AbortOnDropHandle::new(tokio::spawn(report_to(control.clone(), id, on_standing.clone())))
            });
        }
        sleep(control.failure_timeout() / 20).await;
    }
}

async fn report_to(control: Arc<Control>, voter: NodeId, on_standing: impl Fn(Standing, Millis)) {
    let mut reports = control.reports.subscribe();
    let mut round_trip_ms: Option<u64> = None;
    loop {
        let report = reports.get();
        let sent_at = clock::monotonic();
        let standing: Option<Standing> = match report {
            None if voter == control.profile.id => control.hear_starting(voter),
            None => {
                let request = Request::Starting(control.profile.id);
                control.peers.call(voter, &request, control.failure_timeout() / 2).await.ok().flatten()
            }
            Some(report) if voter == control.profile.id => control.hear(report),
            Some(report) => {
                let stamp =
                    round_trip_ms.map(|round_trip_ms| Stamp { sent_at_unix_ms: clock::unix_ms(), round_trip_ms });
                let disk_mark = Some(DiskMark { nonce: control.profile.nonce, writes: control.disk.writes() });
                let request = Request::Report(Heartbeat { report, stamp, disk_mark });
                let answer = control.peers.call(voter, &request, control.failure_timeout() / 2).await;
                // A call that is refused at once has measured nothing. One that times out gives a lower bound.
                let has_measured = answer.as_ref().err().is_none_or(|error| error.kind() == io::ErrorKind::TimedOut);
                round_trip_ms = has_measured.then(|| clock::monotonic() - sent_at);
                answer.ok().flatten()
            }
        };
        if let Some(standing) = standing {
            *control.last_leader.lock() = Some((voter, sent_at));
            on_standing(standing, sent_at);
        }
        let _ = timeout(control.failure_timeout() / 8, reports.next()).await;
    }
}

pub(crate) async fn watch_peers(control: &Control) -> Infallible {
    loop {
        control.look();
        sleep(control.failure_timeout() / 10).await;
    }
}

impl Control {
    pub(crate) fn hear_heartbeat(&self, Heartbeat { report, stamp, disk_mark }: Heartbeat) -> Option<Standing> {
        if let Some((mark, member)) = disk_mark.zip(self.map().members.get(&report.member)) {
            self.peers.note_disk_mark(member.profile.id, mark);
        }
        if let Some(stamp) = stamp {
            self.timings.lock().record(report.member, stamp, &self.map(), clock::unix_ms());
        }
        self.hear(report)
    }

    /// Returns what this node has measured of those that send it heartbeats. All do if it is the leader.
    pub fn timings(&self) -> Vec<(Incarnation, Timing)> {
        self.timings.lock().all().collect()
    }

    /// Records a node's report. Only a leader with a quorum answers with the node's standing.
    pub(crate) fn hear(&self, report: Report) -> Option<Standing> {
        // Leadership is checked first: the map of a leader is at least as new as anything committed before.
        let is_leading = self.consensus().is_leading();
        let map = self.map();
        let member = report.member;
        if self.detector.lock().hear(report, &map, clock::monotonic()) {
            self.replan.notify_one();
        }
        Standing::of(member, &map).filter(|_| is_leading)
    }

    /// Records that a node is starting. The answer is always `None`, since a node has no standing before it joins.
    pub(crate) fn hear_starting(&self, node: NodeId) -> Option<Standing> {
        self.detector.lock().hear_starting(node, &self.map(), clock::monotonic());
        None
    }

    pub(crate) fn look(&self) {
        let map = self.map();
        let voters = self.consensus().voters();
        self.detector.lock().look(&map, self.profile.id, &voters, clock::monotonic());
    }
}
