//! Looks over this node's links and slots as time passes, and works out what to ask of the Raft leader.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use ringcache_base::clock::Millis;
use ringcache_cluster::{ClusterMap, FollowerRequest, Incarnation, Level, Position, Report, Verdict};

use super::databases;
use super::replicator::{Replicator, State};
use super::roles::{Links, Roles, open_if_confirmed};
use crate::copies::{Phase, Role};
use crate::progress::Progress;

/// Holds what a review gathers from the slots.
#[derive(Default)]
struct Findings {
    requests: BTreeMap<(Incarnation, u16), FollowerRequest>,
    wanted: BTreeMap<Incarnation, VecDeque<u16>>,
    fed: BTreeSet<Incarnation>,
    first_closed_epoch: Option<u64>,
    is_taking: bool,
    kept: Vec<(u16, Position)>,
}

impl Replicator {
    /// Does what time or earlier events call for. It must be called many times a heartbeat, and whenever
    /// [`wake`](Self::wake) is signalled. Returns whether the [report](Self::report) has changed.
    pub fn tick(&self, now: Millis) -> bool {
        self.ticked_at.store(now, Relaxed);
        let mut state = self.state.lock();
        let (map, links) = (self.map.load(), self.links.load());
        let lagging = self.check_links(&mut state, &links, &map, now);
        let has_failed_disk = self.check_disk(&mut state, &map, now);
        if state.database_sizes.measure(&self.keyspace, &map, now) || databases::closed(&map).next().is_some() {
            self.needs_review.store(true, SeqCst);
        }
        if !self.needs_review.swap(false, SeqCst) && !self.is_taking.load(SeqCst) {
            return false;
        }
        let mut findings = self.review(&state, &links, &map, &lagging, now);
        self.is_taking.store(findings.is_taking, SeqCst);
        for link in links.values() {
            let mut sender = link.sender.lock();
            sender.copier.wanted = findings.wanted.remove(&link.peer).unwrap_or_default();
            // A peer that still grants leases will read on, and the backlog may end a slot that it is taking over.
            let is_gone = sender.is_silent(max_lag_ms(&map), now) && now >= link.queue.lease_until.load(Relaxed);
            if !findings.fed.contains(&link.peer) && sender.lagging && is_gone {
                sender.discard(link, &self.keyspace, now);
                self.charge(&mut sender);
            }
        }
        let report = self.me().map(|member| Report {
            member,
            version: map.version,
            opened_version: findings.first_closed_epoch.map_or(map.version, |epoch| epoch - 1),
            requests: merge_requests(findings.requests.into_values()),
            kept: findings.kept,
            level: Level::CURRENT,
            has_failed_disk,
            closed_with_keys: databases::closed_with_keys(&self.keyspace, &map),
            database_sizes: state.database_sizes.report(),
        });
        self.changed.notify_waiters();
        std::mem::replace(&mut state.report, report) != state.report
    }

    /// Returns whether to report a failed disk.
    fn check_disk(&self, state: &mut State, map: &ClusterMap, now: Millis) -> bool {
        if let Some(disk) = self.keyspace.disk() {
            state.disk_health.check(disk, &map.settings, now);
        }
        let has_failed = state.disk_health.has_failed(now);
        if state.report.as_ref().is_some_and(|report| report.has_failed_disk != has_failed) {
            self.needs_review.store(true, SeqCst);
        }
        has_failed
    }

    /// Finds the peers that lag, and releases the versions that all the others have flushed.
    fn check_links(&self, state: &mut State, links: &Links, map: &ClusterMap, now: Millis) -> BTreeSet<Incarnation> {
        let was_paused = now > std::mem::replace(&mut state.last_tick, now) + map.settings.failure_timeout_ms / 2;
        let mut lagging = BTreeSet::new();
        let mut released = map.version;
        for link in links.values() {
            let mut sender = link.sender.lock();
            if link.is_peer_busy.swap(false, Relaxed) || was_paused {
                sender.restart_lag_timers(now);
            }
            let is_silent = sender.is_silent(max_lag_ms(map), now);
            let lags = link.is_closed() || is_silent || sender.is_slow(max_lag_ms(map), now);
            if std::mem::replace(&mut sender.lagging, lags) != lags || is_silent && sender.backlog_bytes() > 0 {
                self.needs_review.store(true, SeqCst);
            }
            if lags {
                lagging.insert(link.peer);
            } else if map.is_up(link.peer) {
                released = released.min(link.flushed.load(Relaxed));
            }
            if !sender.copier.is_idle() {
                link.queue.wake.notify_one();
            }
        }
        if self.released.fetch_max(released, Relaxed) < released {
            links.values().for_each(|link| link.queue.wake.notify_one());
        }
        lagging
    }

    fn review(
        &self,
        state: &State,
        links: &Links,
        map: &ClusterMap,
        lagging: &BTreeSet<Incarnation>,
        now: Millis,
    ) -> Findings {
        let roles = Roles { map, me: self.me(), links, now, placement: Default::default() };
        let predecessors = Predecessors::new(state, links, map, now);
        let mut findings = Findings::default();
        for mut shard in self.keyspace.shards() {
            for slot in shard.sink.copies.slots() {
                let copy = shard.sink.copies.get(slot);
                let epoch = copy.token;
                match copy.role {
                    Role::Kept if roles.was_in_sync_before_restart(map.slots.get(slot)) => {
                        findings.kept.push((slot, copy.position));
                        continue;
                    }
                    Role::Absent | Role::Kept | Role::Following { .. } => continue,
                    Role::Leading { .. } => {}
                    Role::Taking { source, not_before, round }
                        if now >= not_before && !copy.is_half_changed && predecessors.have_stopped(epoch, source) =>
                    {
                        let round = round.or(shard.sink.journal.unsynced_round());
                        let is_syncing =
                            round.is_some_and(|round| shard.sink.journal.progress(round) == Progress::Waiting);
                        // Only a slot that has opened can be moved off a disk that hangs.
                        if is_syncing && !state.disk_health.hangs(&map.settings) {
                            shard.sink.copies.get_mut(slot).role = Role::Taking { source, not_before, round };
                            findings.is_taking = true;
                        } else {
                            roles.lead(&mut shard, slot);
                        }
                    }
                    Role::Taking { .. } => findings.is_taking = true,
                }
                if !open_if_confirmed(&mut shard, slot) {
                    findings.first_closed_epoch = Some(epoch.min(findings.first_closed_epoch.unwrap_or(epoch)));
                }
                for feed in shard.sink.copies.get(slot).feeds() {
                    let follower = feed.queue.peer;
                    let verdict = match feed.phase {
                        Phase::Wanted => {
                            findings.wanted.entry(follower).or_default().push_back(slot);
                            continue;
                        }
                        phase if phase == Phase::Diverged || lagging.contains(&follower) => Some(Verdict::Expel),
                        Phase::Live if !feed.admitted => Some(Verdict::InSync),
                        _ => None,
                    };
                    findings.fed.insert(follower);
                    let request = |verdict| FollowerRequest {
                        slots: slot..slot + 1,
                        epoch,
                        follower,
                        token: feed.token,
                        verdict,
                    };
                    findings.requests.extend(verdict.map(|verdict| ((follower, slot), request(verdict))));
                }
            }
        }
        findings.kept.sort_unstable();
        // Neighbouring slots are copied together, which keeps the map's runs long.
        findings.wanted.values_mut().for_each(|slots| slots.make_contiguous().sort_unstable());
        findings
    }
}

/// Returns how long a peer may be silent or behind. This is longer than the failure timeout, so that the Raft leader
/// notices a failed node before its primaries ask to expel it.
fn max_lag_ms(map: &ClusterMap) -> Millis {
    map.settings.failure_timeout_ms * 5 / 4
}

/// Holds what this node knows of the nodes that may have led a slot before it.
struct Predecessors {
    /// No peer that holds a lease from this node acts on a map older than this.
    oldest_version: u64,
    /// This holds the `released` version of each peer that is up and was heard from recently. No other peer is waited
    /// for.
    released: BTreeMap<Incarnation, u64>,
}

impl Predecessors {
    fn new(state: &State, links: &Links, map: &ClusterMap, now: Millis) -> Self {
        let oldest_version = if now < state.departed_peer_leases_until { 0 } else { u64::MAX };
        let mut predecessors = Self { oldest_version, released: BTreeMap::new() };
        for link in links.values() {
            let granted = *link.granted.lock();
            if now < granted.until {
                predecessors.oldest_version = predecessors.oldest_version.min(granted.version);
            }
            if map.is_up(link.peer) && now <= granted.asked_at + max_lag_ms(map) {
                predecessors.released.insert(link.peer, link.receiver.lock().released);
            }
        }
        predecessors
    }

    /// Returns whether no node can still serve in an epoch before `epoch`, and whether `source`, if it is alive, has
    /// delivered its last changes.
    fn have_stopped(&self, epoch: u64, source: Option<Incarnation>) -> bool {
        self.oldest_version >= epoch
            && source.and_then(|source| self.released.get(&source)).is_none_or(|&released| released >= epoch)
    }
}

/// Joins requests that differ only in being about neighbouring slots.
fn merge_requests(requests: impl Iterator<Item = FollowerRequest>) -> Vec<FollowerRequest> {
    let mut merged: Vec<FollowerRequest> = Vec::new();
    for request in requests {
        match merged.last_mut() {
            Some(last)
                if last.slots.end == request.slots.start
                    && *last == (FollowerRequest { slots: last.slots.clone(), ..request }) =>
            {
                last.slots.end = request.slots.end;
            }
            _ => merged.push(request),
        }
    }
    merged
}
