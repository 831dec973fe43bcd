//! Applies the map to this node's slots and links, and works out what to ask of the Raft leader.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use ringcache_store::KeyHasher;
use tokio::sync::Notify;

use super::Progress;
use super::copier::Throttle;
use super::copies::{Phase, Role};
use super::link::Link;
use super::roles::{Links, Roles, drop_copy, open_if_confirmed};
use crate::clock::Millis;
use crate::cluster::{ClusterMap, FollowerRequest, Health, Incarnation, Position, Report, Standing, Verdict};
use crate::keyspace::Keyspace;

/// All links together may buffer this share of the node's memory, each within these bounds.
const BUFFER_SHARE: u64 = 16;
const MIN_BUFFER_BYTES: u64 = 128 << 10;
const MAX_BUFFER_BYTES: u64 = 16 << 20;

pub(crate) struct Replicator {
    pub(crate) keyspace: Keyspace,
    /// Signalled when a held request or a ticket may be able to go on.
    pub(crate) changed: Notify,
    /// Signalled when [`tick`](Self::tick) has work to do.
    pub(crate) wake: Notify,
    pub(super) map: ArcSwap<ClusterMap>,
    /// This node's incarnation, or zero.
    me: AtomicU64,
    /// The version of the map that every shard acts on.
    version: AtomicU64,
    /// The latest epoch in which this node was made a primary. Peers with an older map get no lease.
    pub(super) fence: AtomicU64,
    /// Every follower that keeps up has what this node wrote before this version.
    pub(super) released: AtomicU64,
    /// Without new word from the Raft leader, this node serves nothing after this.
    quorum_until: AtomicU64,
    is_retired: AtomicBool,
    pub(super) is_frozen: AtomicBool,
    /// How many copies this node has been sent, and how many it already had from its disk.
    pub(crate) fetched_slots: AtomicU64,
    pub(crate) kept_slots: AtomicU64,
    needs_review: AtomicBool,
    is_taking: AtomicBool,
    pub(super) throttle: Mutex<Throttle>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    links: Links,
    /// Until when peers that have left the map may hold a lease from this node.
    orphan_grants_until: Millis,
    last_tick: Millis,
    /// The outcome of the last review.
    report: Option<Report>,
}

/// What a review gathers from the slots.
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
    pub(crate) fn new(keyspace: Keyspace) -> Self {
        Self {
            keyspace,
            changed: Notify::new(),
            wake: Notify::new(),
            map: ArcSwap::default(),
            me: AtomicU64::new(0),
            version: AtomicU64::new(0),
            fence: AtomicU64::new(0),
            released: AtomicU64::new(0),
            quorum_until: AtomicU64::new(0),
            is_retired: AtomicBool::new(false),
            is_frozen: AtomicBool::new(false),
            fetched_slots: AtomicU64::new(0),
            kept_slots: AtomicU64::new(0),
            needs_review: AtomicBool::new(false),
            is_taking: AtomicBool::new(false),
            throttle: Mutex::default(),
            state: Mutex::default(),
        }
    }

    pub(crate) fn me(&self) -> Option<Incarnation> {
        Some(self.me.load(SeqCst)).filter(|&me| me != 0).map(Incarnation)
    }

    pub(super) fn version(&self) -> u64 {
        self.version.load(SeqCst)
    }

    pub(crate) fn link_to(&self, peer: Incarnation) -> Option<Arc<Link>> {
        self.state.lock().links.get(&peer).cloned()
    }

    /// This node's heartbeat, once it has joined.
    pub(crate) fn report(&self) -> Option<Report> {
        self.state.lock().report.clone()
    }

    /// Whether this node has heard from a Raft leader recently enough to serve at all.
    #[inline]
    pub(crate) fn has_quorum_lease(&self, now: Millis) -> bool {
        now < self.quorum_until.load(Relaxed) && !self.is_retired.load(Relaxed)
    }

    /// Stops serving for good. Only then may the node say goodbye, which lets others take over without waiting.
    pub(crate) fn stop_serving(&self) {
        self.is_retired.store(true, SeqCst);
        // Lets the commands that are running finish.
        self.keyspace.shards().for_each(drop);
    }

    /// Stops following too, and so granting leases: a primary must not go on from a state that this node does not save.
    pub(crate) fn freeze(&self) {
        self.stop_serving();
        self.is_frozen.store(true, SeqCst);
        self.state.lock().links.values().for_each(|link| drop(link.receiver.lock()));
    }

    /// The copies from the disk that nobody has a use for yet.
    pub(crate) fn kept_copies(&self) -> Vec<(u16, Position)> {
        let mut kept: Vec<(u16, Position)> = Vec::new();
        for shard in self.keyspace.shards() {
            let copies = shard.sink.slots().map(|slot| (slot, shard.sink.get(slot)));
            kept.extend(
                copies.filter(|(_, copy)| matches!(copy.role, Role::Kept)).map(|(slot, it)| (slot, it.position)),
            );
        }
        kept
    }

    /// The leader's answer to a report that was sent at `sent_at`.
    pub(crate) fn on_standing(&self, standing: Standing, sent_at: Millis) {
        if matches!(standing, Standing::Up { version } if version <= self.version()) {
            let lease_ms = self.map.load().settings.quorum_lease_ms();
            let before = self.quorum_until.swap(lease_ms.map_or(Millis::MAX, |lease_ms| sent_at + lease_ms), Relaxed);
            if before <= sent_at {
                self.changed.notify_waiters();
            }
        }
    }

    /// Acts on a newer map. `me` is `None` if this process is not in it. Returns the links that need a connection.
    pub(crate) fn on_map(&self, map: Arc<ClusterMap>, me: Option<Incarnation>, now: Millis) -> Vec<Arc<Link>> {
        let mut state = self.state.lock();
        let is_reborn = me != self.me();
        let led = map.slots.iter().filter(|(_, assignment)| Some(assignment.primary) == me);
        self.fence.fetch_max(led.map(|(_, assignment)| assignment.epoch).max().unwrap_or(0), SeqCst);
        self.map.store(map.clone());
        let new_links = self.relink(&mut state, &map, me, now);
        if is_reborn {
            self.quorum_until.store(0, Relaxed);
            self.me.store(me.map_or(0, |me| me.0), SeqCst);
        }

        self.keyspace.budget.configure(&map.settings);
        let roles = Roles { map: &map, me, links: &state.links, now, placement: Default::default() };
        for mut shard in self.keyspace.shards() {
            shard.set_hasher(KeyHasher { seed: map.hash_seed });
            shard.set_eviction(map.settings.eviction);
            shard.set_prefixes(&map.settings.prefixes);
            let mut slots = shard.sink.slots().peekable();
            for (run, assignment) in map.slots.iter() {
                while let Some(slot) = slots.next_if(|slot| run.contains(slot)) {
                    if is_reborn && !matches!(shard.sink.get(slot).role, Role::Absent | Role::Kept) {
                        drop_copy(&mut shard, slot);
                    }
                    roles.assume(&mut shard, slot, assignment);
                }
            }
        }
        self.version.store(map.version, SeqCst);
        for link in state.links.values() {
            link.sender.lock().flush(link, &self.keyspace, map.version, now);
            link.wake.notify_one();
        }
        self.review_soon();
        new_links
    }

    /// Keeps a link to every member that can still take part, or that a slot still refers to.
    fn relink(&self, state: &mut State, map: &ClusterMap, me: Option<Incarnation>, now: Millis) -> Vec<Arc<Link>> {
        let mut new_links: Vec<Arc<Link>> = Vec::new();
        let mut old_links = std::mem::take(&mut state.links);
        for (&peer, member) in map.members.iter().filter(|&(&peer, _)| Some(peer) != me) {
            let Some(me) = me else { break };
            let kept = old_links.extract_if(peer..=peer, |_, link| link.me == me).next();
            let link = kept.map(|(_, link)| link).unwrap_or_else(|| {
                new_links.push(Arc::new(Link::new(me, peer, self.keyspace.shard_count(), now)));
                new_links[new_links.len() - 1].clone()
            });
            if !member.may_return() {
                self.close(&link, now);
            }
            if member.health == Health::Ended {
                link.receiver.lock().granted_until = 0;
            }
            state.links.insert(peer, link);
        }
        for link in old_links.into_values() {
            self.close(&link, now);
            state.orphan_grants_until = state.orphan_grants_until.max(link.receiver.lock().granted_until);
        }
        let share = self.keyspace.budget.max_memory() / BUFFER_SHARE / state.links.len().max(1) as u64;
        let buffer_bytes = share.clamp(MIN_BUFFER_BYTES, MAX_BUFFER_BYTES) as usize;
        state.links.values().for_each(|link| link.buffer_bytes.store(buffer_bytes, Relaxed));
        new_links.retain(|link| !link.is_closed());
        new_links
    }

    fn close(&self, link: &Link, now: Millis) {
        let mut sender = link.sender.lock();
        link.closed.store(true, SeqCst);
        link.lease_until.store(0, Relaxed);
        sender.discard(link, &self.keyspace, now);
        self.charge(&mut sender);
        link.wake.notify_one();
    }

    pub(super) fn review_soon(&self) {
        if !self.needs_review.swap(true, SeqCst) {
            self.wake.notify_one();
        }
    }

    /// A peer has applied or released a newer map, which a takeover may be waiting for.
    pub(super) fn peer_advanced(&self) {
        if self.is_taking.load(SeqCst) {
            self.wake.notify_one();
        }
    }

    /// Does what time or earlier events call for. To be called many times a heartbeat, and after [`wake`](Self::wake).
    /// Returns whether the [report](Self::report) has changed.
    pub(crate) fn tick(&self, now: Millis) -> bool {
        let mut state = self.state.lock();
        let map = self.map.load();
        let lagging = self.check_links(&mut state, &map, now);
        if !self.needs_review.swap(false, SeqCst) && !self.is_taking.load(SeqCst) {
            return false;
        }
        let mut findings = self.review(&state, &map, &lagging, now);
        self.is_taking.store(findings.is_taking, SeqCst);
        for link in state.links.values() {
            let mut sender = link.sender.lock();
            sender.copier.wanted = findings.wanted.remove(&link.peer).unwrap_or_default();
            if !findings.fed.contains(&link.peer) && sender.lagging && sender.is_silent(patience(&map), now) {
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
        });
        self.changed.notify_waiters();
        std::mem::replace(&mut state.report, report) != state.report
    }

    /// Finds the peers that lag, and releases the versions that all the others have flushed.
    fn check_links(&self, state: &mut State, map: &ClusterMap, now: Millis) -> BTreeSet<Incarnation> {
        let was_paused = now > std::mem::replace(&mut state.last_tick, now) + map.settings.failure_timeout_ms / 2;
        let (mut lagging, mut released) = (BTreeSet::new(), map.version);
        for link in state.links.values() {
            let mut sender = link.sender.lock();
            if was_paused {
                sender.forgive(now);
            }
            let is_silent = sender.is_silent(patience(map), now);
            let lags = link.is_closed() || is_silent || sender.is_slow(patience(map), now);
            if std::mem::replace(&mut sender.lagging, lags) != lags || is_silent && sender.backlog_bytes() > 0 {
                self.needs_review.store(true, SeqCst);
            }
            if lags {
                lagging.insert(link.peer);
            } else if map.is_up(link.peer) {
                released = released.min(link.flushed.load(Relaxed));
            }
            if !sender.copier.is_idle() {
                link.wake.notify_one();
            }
        }
        if self.released.fetch_max(released, Relaxed) < released {
            state.links.values().for_each(|link| link.wake.notify_one());
        }
        lagging
    }

    fn review(&self, state: &State, map: &ClusterMap, lagging: &BTreeSet<Incarnation>, now: Millis) -> Findings {
        let roles = Roles { map, me: self.me(), links: &state.links, now, placement: Default::default() };
        let predecessors = Predecessors::new(state, map, now);
        let mut findings = Findings::default();
        for mut shard in self.keyspace.shards() {
            for slot in shard.sink.slots() {
                let copy = shard.sink.get(slot);
                let epoch = copy.token;
                match copy.role {
                    Role::Kept if roles.is_heir_to(map.slots.get(slot)) => {
                        findings.kept.push((slot, copy.position));
                        continue;
                    }
                    Role::Absent | Role::Kept | Role::Following { .. } => continue,
                    Role::Leading { .. } => {}
                    Role::Taking { source, not_before, round }
                        if now >= not_before && predecessors.have_stopped(epoch, source) =>
                    {
                        let round = round.or(shard.sink.journal.debt());
                        if round.is_some_and(|round| shard.sink.journal.progress(round) == Progress::Waiting) {
                            shard.sink.get_mut(slot).role = Role::Taking { source, not_before, round };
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
                for feed in shard.sink.get(slot).feeds() {
                    let follower = feed.link.peer;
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

/// How long a peer may be silent or behind. Longer than the failure timeout, so that the Raft leader speaks first.
fn patience(map: &ClusterMap) -> Millis {
    map.settings.failure_timeout_ms * 5 / 4
}

/// What this node knows of the nodes that may have led a slot before it.
struct Predecessors {
    /// No peer that holds a lease from this node acts on a map older than this.
    oldest_version: u64,
    /// The `released` of each peer that is worth waiting for.
    released: BTreeMap<Incarnation, u64>,
}

impl Predecessors {
    fn new(state: &State, map: &ClusterMap, now: Millis) -> Self {
        let oldest_version = if now < state.orphan_grants_until { 0 } else { u64::MAX };
        let mut predecessors = Self { oldest_version, released: BTreeMap::new() };
        for link in state.links.values() {
            let receiver = link.receiver.lock();
            if now < receiver.granted_until {
                predecessors.oldest_version = predecessors.oldest_version.min(receiver.version);
            }
            if map.is_up(link.peer) && now <= receiver.heard_at + patience(map) {
                predecessors.released.insert(link.peer, receiver.released);
            }
        }
        predecessors
    }

    /// Whether nobody can still serve in an epoch before this one, and the last changes of a live `source` are here.
    fn have_stopped(&self, epoch: u64, source: Option<Incarnation>) -> bool {
        self.oldest_version >= epoch
            && source.and_then(|source| self.released.get(&source)).is_none_or(|&at| at >= epoch)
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
