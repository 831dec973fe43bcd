//! Holds the machines, and runs each of them one step of time after another.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use rand::prelude::*;
use ringcache_base::clock::{Millis, Now};
use ringcache_cluster::{Addresses, ClusterMap, Edit, Placement, Profile, Settings, Standing, Update, voters};

use crate::checker::Checker;
use crate::consensus::Raft;
use crate::disk::Disk;
use crate::network::{Message, Network};
use crate::process::Machine;

pub(crate) const STEP_MS: Millis = 10;
const SMALL_MEMORY_BYTES: u64 = 1 << 20;
/// Promise 6 lets a node exceed its memory limit by this much, for the changes that reach a follower before its
/// primaries have evicted.
const OVERSHOOT_BYTES: usize = 2 << 20;

/// Says whether anything fails.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Faults {
    /// Slots move and nodes restart in good order, but nothing fails.
    None,
    Random,
}

pub(crate) struct Shape {
    pub(crate) nodes: usize,
    pub(crate) slots: u16,
    pub(crate) settings: Settings,
    pub(crate) is_short_of_memory: bool,
    pub(crate) faults: Faults,
    pub(crate) has_slow_commands: bool,
    pub(crate) has_disks: bool,
    pub(crate) is_verbose: bool,
}

pub(crate) struct World {
    pub(crate) shape: Shape,
    pub(crate) rng: StdRng,
    pub(crate) now: Millis,
    pub(crate) machines: Vec<Machine>,
    pub(crate) network: Network,
    pub(crate) raft: Raft,
    pub(crate) checker: Checker,
    pub(crate) has_clients: bool,
    /// The leader has received these edits.
    pub(crate) edits: Vec<Edit>,
}

impl World {
    pub(crate) fn new(shape: Shape, mut rng: StdRng) -> Self {
        let machine = |index: usize| {
            let name = format!("n{index}");
            let zone = (index % 3).to_string();
            let addresses = Addresses { host: name.clone(), ..Addresses::default() };
            let profile = Profile {
                id: rng.random(),
                name,
                zone,
                weight: 1.0,
                addresses,
                persists: shape.has_disks,
                ..Profile::default()
            };
            let clock_rate = rng.random_range(970..=1030);
            let clock_offset = rng.random_range(10_000..1 << 40);
            let disk = shape.has_disks.then(Disk::default);
            Machine { profile, process: None, disk, paused_until: 0, busy_until: 0, clock_rate, clock_offset }
        };
        let machines: Vec<Machine> = (0..shape.nodes).map(machine).collect();
        let checker = Checker::new(shape.slots, shape.is_short_of_memory, shape.faults == Faults::None);
        let network = Network::default();
        let raft = Raft::new(ClusterMap::default(), 0);
        let mut world =
            Self { shape, rng, now: 0, machines, network, raft, checker, has_clients: true, edits: Vec::new() };
        (0..world.machines.len()).for_each(|index| world.start(index));
        let founder = world.machines[0].profile.clone();
        let founded =
            ClusterMap::founded(founder.clone(), world.shape.settings.clone(), world.rng.random(), world.shape.slots);
        world.raft = Raft::new(founded, founder.id);
        world
    }

    pub(crate) fn say(&self, text: std::fmt::Arguments<'_>) {
        if self.shape.is_verbose {
            println!("{:6} {text}", self.now);
        }
    }

    pub(crate) fn start(&mut self, index: usize) {
        let max_memory = if self.shape.is_short_of_memory { SMALL_MEMORY_BYTES } else { 128 << 20 };
        self.machines[index].start(self.rng.random(), max_memory, self.shape.slots);
    }

    pub(crate) fn crash(&mut self, index: usize) {
        self.machines[index].process = None;
        if let Some(disk) = &mut self.machines[index].disk {
            disk.tear(&mut self.rng);
        }
    }

    pub(crate) fn run(&mut self, span: Millis) {
        (0..span / STEP_MS).for_each(|_| self.step());
    }

    /// Checks promise 5 by running until every running node is up and every slot is served where it belongs.
    pub(crate) fn settle(&mut self, limit: Millis) {
        let deadline = self.now + limit;
        let mut placement = Placement::default();
        loop {
            self.run(200);
            let map = self.raft.map();
            placement.refresh(&map);
            let mut running = self.machines.iter().filter(|machine| machine.process.is_some());
            let all_up = running.all(|machine| machine.incarnation().is_some_and(|member| map.is_up(member)));
            if all_up && self.raft.is_idle() && placement.unsettled_slots(&map) == 0 && self.unserved_slots() == 0 {
                return;
            }
            assert!(self.now < deadline, "promise 5: not settled at {}: {:?} {:?}", self.now, map.members, map.slots);
        }
    }

    pub(crate) fn unserved_slots(&self) -> usize {
        let map = self.raft.map();
        let host = |member| self.machines.iter().find(|machine| machine.incarnation() == Some(member));
        let runs = map.slots.iter().map(|(slots, assignment)| (slots, host(assignment.primary)));
        runs.map(|(slots, host)| {
            slots.filter(|&slot| host.and_then(|host| host.serves(slot, self.now)).is_none()).count()
        })
        .sum()
    }

    /// Checks that once all is quiet, each in-sync follower holds what its primary does, and nobody else holds
    /// anything.
    pub(crate) fn compare_copies(&mut self) {
        self.has_clients = false;
        self.run(1000);
        self.settle(20_000);
        let map = self.raft.map();
        for slot in 0..self.shape.slots {
            let mut copies = self.machines.iter().filter_map(|machine| {
                let mut data: BTreeMap<Vec<u8>, Vec<u8>> = BTreeMap::new();
                machine.process.as_ref()?.replicator.keyspace.lock_slot(slot).scan(slot, 0, 0, |entry| {
                    data.insert(entry.key.into(), entry.value.into());
                    ControlFlow::Continue(())
                });
                let is_in_sync = map.slots.get(slot).is_in_sync(machine.incarnation()?);
                assert!(is_in_sync || data.is_empty(), "{} has kept keys of slot {slot}", machine.profile.name);
                is_in_sync.then_some(data)
            });
            let first = copies.next();
            assert!(copies.all(|other| Some(other) == first), "the copies of slot {slot} differ");
        }
    }

    pub(crate) fn step(&mut self) {
        self.now += STEP_MS;
        let now = self.now;
        if let Some(old) = self.raft.step(&mut self.machines, &self.network, now, &mut self.rng) {
            let map = self.raft.map();
            self.checker.on_commit(&old, &map, &self.machines, now);
            map.events
                .iter()
                .filter(|event| event.version > old.version)
                .for_each(|event| self.say(format_args!("v{} {}", map.version, event.message)));
        }
        for (from, to, message) in self.network.arrivals(&self.machines, now) {
            self.receive(from, to, message);
        }
        for index in 0..self.machines.len() {
            if self.machines[index].is_running(now) {
                let has_news = self.machines[index].is_awake(now) && self.work_on_data(index);
                self.renew_leases(index);
                self.work_on_control(index, has_news);
            }
        }
        self.network.replicate(&self.machines, now, &mut self.rng);
        if let Some(leader) = self.raft.leading(&self.machines, now) {
            self.lead(leader);
        }
        for _ in 0..if self.has_clients { 2 } else { 0 } {
            self.checker.request(&self.machines, now, &mut self.rng);
        }
        self.checker.collect_answers(&self.machines, now);
        self.checker.check_primaries(&self.machines, now);
    }

    fn receive(&mut self, from: usize, to: usize, message: Message) {
        let now = self.now;
        let is_leading = self.raft.leading(&self.machines, self.now) == Some(to);
        let clock = self.machines[to].clock(now);
        let own_nonce = self.machines[to].profile.nonce;
        let process = self.machines[to].process.as_mut().expect("it is running");
        match message {
            Message::Map(map) if map.version > process.map.version => process.map = map,
            Message::Edit(edit) if is_leading => self.edits.push(edit),
            Message::Report(report, nonce, sent_at) => {
                let standing = Standing::of(report.member, &process.map).filter(|_| is_leading);
                process.detector.hear(report, &process.map, clock);
                if let Some(standing) = standing {
                    self.network.send(to, from, Message::Standing(standing, nonce, sent_at), now, &mut self.rng);
                }
            }
            Message::Standing(standing, nonce, sent_at) if nonce == own_nonce => {
                process.replicator.on_standing(standing, sent_at);
                process.vouched_at = Some(now);
            }
            Message::LeaseRequest(request) => {
                let grant = process.replicator.on_lease_request(request, clock);
                self.network.send(to, from, Message::LeaseGrant(request, grant), now, &mut self.rng);
            }
            Message::LeaseGrant(request, grant) => process.replicator.on_lease_grant(request, grant),
            Message::Map(_) | Message::Edit(_) | Message::Standing(..) => {}
        }
    }

    /// Does the periodic work of one process's request threads. Returns whether its report has changed.
    fn work_on_data(&mut self, index: usize) -> bool {
        let now = self.now;
        let machine = &mut self.machines[index];
        machine.apply_map(now);
        let clock = machine.clock(now);
        let process = machine.process.as_mut().expect("it is awake");
        let has_news = process.replicator.tick(clock);
        let keyspace = &process.replicator.keyspace;
        if let Some(disk) = &mut machine.disk {
            disk.step(keyspace, self.shape.slots, now, &mut self.rng);
        }
        let used = keyspace.budget.used();
        assert!(
            used < keyspace.budget.max_memory() as usize + OVERSHOOT_BYTES,
            "promise 6: {used} bytes in use at {now}"
        );
        if now.is_multiple_of(100) {
            for shard in 0..keyspace.shard_count() {
                keyspace.upkeep(shard, Now { monotonic_ms: clock, unix_ms: now }, || false);
            }
        }
        has_news
    }

    fn renew_leases(&mut self, index: usize) {
        let (now, machine) = (self.now, &self.machines[index]);
        let Some(process) = machine.process.as_ref().filter(|_| now.is_multiple_of(60)) else { return };
        for (id, request) in process.replicator.lease_requests(machine.clock(now)) {
            if let Some(peer) = self.machines.iter().position(|peer| peer.profile.id == id) {
                self.network.send(index, peer, Message::LeaseRequest(request), now, &mut self.rng);
            }
        }
    }

    /// Does the periodic work of one process's control thread.
    fn work_on_control(&mut self, index: usize, has_news: bool) {
        let now = self.now;
        let machine = &mut self.machines[index];
        let (clock, is_busy) = (machine.clock(now), !machine.is_awake(now));
        let profile = &machine.profile;
        let process = machine.process.as_mut().expect("it is running");
        if now.is_multiple_of(100) {
            process.detector.look(&process.map, profile.id, &self.raft.voters, clock);
        }
        if !has_news && now < process.next_report_at || process.replicator.is_stuck(clock) {
            return;
        }
        process.next_report_at = now + self.shape.settings.heartbeat_ms();
        let nonce = profile.nonce;
        let report = process.replicator.report();
        let is_vouched_for = process.vouched_at.is_some_and(|at| now < at + self.shape.settings.failure_timeout_ms);
        let edit = match &process.view {
            _ if is_busy => None,
            Some(view) if process.is_stopping && !view.map.member(view.me).stopping => Some(Edit::Stop(view.me)),
            Some(view) if process.is_stopping => {
                if !process.is_leaving
                    && process.replicator.has_handed_over(view, clock)
                    && !voters::is_yet_to_be_replaced(&view.map, &self.raft.voters, profile.id)
                {
                    process.is_leaving = true;
                    process.replicator.stop_serving();
                }
                process.is_leaving.then_some(Edit::Leave(view.me))
            }
            _ => (!is_vouched_for).then(|| Edit::join(profile.clone())),
        };
        if process.is_stopping && process.view.as_ref().is_none_or(|view| !view.map.member(view.me).may_return()) {
            self.say(format_args!("n{index} exits"));
            return self.crash(index);
        }
        if let Some((edit, leader)) = edit.zip(self.raft.leader()) {
            self.network.send(index, leader, Message::Edit(edit), now, &mut self.rng);
        }
        let Some(report) = report else { return };
        let bytes = serde_json::to_vec(&report).unwrap().len();
        for voter in 0..self.machines.len() {
            if self.raft.voters.contains(&self.machines[voter].profile.id) || self.raft.leader() == Some(voter) {
                self.network.traffic.reports += 1;
                self.network.traffic.report_bytes += bytes;
                self.network.send(index, voter, Message::Report(report.clone(), nonce, clock), now, &mut self.rng);
            }
        }
    }

    fn lead(&mut self, leader: usize) {
        let now = self.now;
        let map = self.raft.map();
        for index in 0..self.machines.len() {
            let is_behind =
                self.machines[index].process.as_ref().is_some_and(|process| process.map.version < map.version);
            if is_behind && self.network.connects(leader, index) {
                self.network.send(leader, index, Message::Map(map.clone()), now, &mut self.rng);
            }
        }
        if !self.raft.is_idle() || self.edits.is_empty() && !now.is_multiple_of(40) {
            return;
        }
        let id = self.machines[leader].profile.id;
        let clock = self.machines[leader].clock(now);
        let process = self.machines[leader].process.as_mut().expect("it is awake");
        let is_stopping = process.is_stopping;
        let mut edits = self.edits.drain(..).filter_map(|edit| {
            let mut draft = map.draft();
            edit.apply(&mut draft).ok().and_then(|()| Update::between(&map, &draft, now))
        });
        let update = edits.next().or_else(|| {
            let mut draft = map.draft();
            process.detector.look(&map, id, &self.raft.voters, clock);
            ringcache_cluster::plan(&mut draft, &process.detector, &mut process.placement);
            Update::between(&map, &draft, now)
        });
        drop(edits);
        let voters = voters::choose(&map, &self.raft.voters, |member| process.detector.heard_within(member, 500));
        if let Some(update) = update {
            self.network.traffic.updates += 1;
            self.network.traffic.update_bytes += serde_json::to_vec(&update).unwrap().len();
            self.raft.propose(update, now + self.rng.random_range(0..=2 * self.network.max_delay_ms));
        }
        let agrees = |voters| self.raft.has_quorum(voters, leader, &self.machines, &self.network, now);
        if agrees(&voters) && agrees(&self.raft.voters) {
            self.raft.voters = voters;
            if !self.raft.voters.contains(&id) || is_stopping && self.rng.random_bool(0.1) {
                self.raft.step_down(now);
            }
        }
    }
}
