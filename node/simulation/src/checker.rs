//! Simulates clients, and checks the promises that their answers must keep.
//!
//! Every write stores its own serial number. Since one primary runs a slot's operations at a time, serials give the
//! order in which they took effect. So a key is linearizable if no read finds a serial below the newest confirmed one.

use rand::prelude::*;
use ringcache_base::clock::Millis;
use ringcache_base::{Reply, ValueReply};
use ringcache_cluster::{Ack, ClusterMap, Incarnation};
use ringcache_engine::replication::Ticket;
use ringcache_engine::{Durability, Progress};
use ringcache_proto::slot_of;
use ringcache_proto::v1::Routing;
use ringcache_proto::v1::value::Kind;
use ringcache_routing::testing::ManualClock;
use ringcache_routing::{Batch, Options, Outcome, Prepared};

use crate::process::{Machine, Process};

const KEYS: usize = 72;
/// Promise 1 is checked at every step for this many of the keys.
const WATCHED_KEYS: usize = KEYS / 2;
const HOLD_MS: Millis = 4000;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Tally {
    pub(crate) confirmed: u64,
    unknown: u64,
    pub(crate) failovers: u64,
    pub(crate) losses: u64,
    /// This many versions of the map brought slots back from disk.
    pub(crate) restorations: u64,
    versions: u64,
    /// This many slow commands ran past the end of a lease.
    pub(crate) outlasted_leases: u64,
}

impl Tally {
    pub(crate) fn add(&mut self, other: Self) {
        self.confirmed += other.confirmed;
        self.unknown += other.unknown;
        self.failovers += other.failovers;
        self.losses += other.losses;
        self.restorations += other.restorations;
        self.versions += other.versions;
        self.outlasted_leases += other.outlasted_leases;
    }
}

struct Key {
    name: String,
    slot: u16,
    /// No read may find a lower serial than this.
    floor: u64,
    /// The key was last deleted, or its slot lost, at this serial.
    deleted: u64,
    /// This is the highest epoch that has served the slot.
    epoch: u64,
    /// The slot restarts empty in these epochs, which have not yet answered for this key.
    resets: Vec<u64>,
}

/// Describes an answer that has not left its node yet.
struct Answer {
    machine: usize,
    incarnation: Option<Incarnation>,
    key: usize,
    /// The command ran in this epoch of the key's slot.
    epoch: u64,
    /// Once the answer has left, no read may find a lower serial than this.
    confirms: Option<u64>,
    /// The answer waits for all of these.
    tickets: Vec<Ticket>,
    /// The command ended at this true time.
    ended_at: Millis,
    /// The command took so long that another node could have taken over meanwhile.
    is_slow: bool,
}

/// Describes a request for one of the keys.
struct Request {
    key: usize,
    words: Vec<String>,
    ack: Ack,
}

pub(crate) struct Checker {
    keys: Vec<Key>,
    serial: u64,
    waiting: Vec<Answer>,
    /// Nodes are too small for the data, so any key may be evicted.
    is_short_of_memory: bool,
    /// Nothing fails, so even `async` writes must last, and every outcome must be known.
    is_fault_free: bool,
    pub(crate) tally: Tally,
}

impl Checker {
    pub(crate) fn new(slots: u16, is_short_of_memory: bool, is_fault_free: bool) -> Self {
        let named = (0..).map(|number: u32| (slot_of(number.to_string().as_bytes()), number));
        let key = |(slot, number): (u16, u32)| Key {
            name: number.to_string(),
            slot,
            floor: 0,
            deleted: 0,
            epoch: 0,
            resets: Vec::new(),
        };
        let keys = named.filter(|&(slot, _)| slot < slots).take(KEYS).map(key).collect();
        Self { keys, serial: 0, waiting: Vec::new(), is_short_of_memory, is_fault_free, tally: Tally::default() }
    }

    /// Checks promise 4: a slot restarts empty only when no copy of it is running and in touch.
    pub(crate) fn on_commit(&mut self, old: &ClusterMap, new: &ClusterMap, machines: &[Machine], now: Millis) {
        self.tally.versions += 1;
        let failed_runs = || old.slots.zip(&new.slots).filter(|(_, _, next)| next.intact_since == new.version);
        self.tally.failovers += u64::from(failed_runs().any(|(_, _, next)| !next.empty));
        self.tally.restorations += u64::from(failed_runs().any(|(_, _, next)| next.restored));
        for (slots, before, _) in failed_runs().filter(|(_, _, next)| next.empty) {
            assert!(!self.is_fault_free, "promise 4: slots {slots:?} were lost although nothing failed");
            self.tally.losses += 1;
            for machine in
                machines.iter().filter(|machine| machine.incarnation().is_some_and(|copy| before.is_in_sync(copy)))
            {
                let in_touch = machine
                    .process
                    .as_ref()
                    .is_some_and(|process| process.replicator.has_quorum_lease(machine.clock(now)));
                assert!(!in_touch, "promise 4: slots {slots:?} restart empty while {} has them", machine.profile.name);
            }
            self.keys.iter_mut().filter(|key| slots.contains(&key.slot)).for_each(|key| key.resets.push(new.version));
        }
    }

    /// Checks promise 1: at most one machine would serve a slot, and none in an epoch that a later one has replaced.
    pub(crate) fn check_primaries(&mut self, machines: &[Machine], now: Millis) {
        for key in self.keys.iter_mut().take(WATCHED_KEYS) {
            let mut epochs = machines.iter().filter_map(|machine| machine.serves(key.slot, now));
            let Some(epoch) = epochs.next() else { continue };
            assert!(
                epochs.next().is_none() && epoch >= key.epoch,
                "promise 1: slot {} has two primaries at {now}",
                key.slot
            );
            key.epoch = epoch;
        }
    }

    /// Sends one random request to every machine, as clients with maps of any age might.
    pub(crate) fn request(&mut self, machines: &[Machine], now: Millis, rng: &mut StdRng) {
        let request = self.random_request(KEYS, rng);
        for (host, machine) in machines.iter().enumerate().filter(|(_, machine)| machine.is_awake(now)) {
            let Some((process, view)) = machine.joined() else { continue };
            let clock = ManualClock::new(machine.clock(now), now);
            let batch = &mut Batch::new(&process.executor, view, &clock, None);
            self.run(&request, host, machine, batch, now);
        }
    }

    /// Sends one machine a pipeline in which slow commands come between random requests. The machine runs it all in one
    /// batch and does nothing else meanwhile, which is the worst that a node can do. Returns the time at which it ends.
    pub(crate) fn run_slow_pipeline(
        &mut self,
        host: usize,
        machine: &Machine,
        mut now: Millis,
        rng: &mut StdRng,
    ) -> Millis {
        let Some((process, view)) = machine.joined() else { return now };
        let clock = ManualClock::new(machine.clock(now), now);
        let batch = &mut Batch::new(&process.executor, view, &clock, None);
        for _ in 0..rng.random_range(1..=60) {
            let key = rng.random_range(0..WATCHED_KEYS);
            let duration_ms = *[50, 200, 200, 200, 1500, 1500, 12_000].choose(rng).unwrap();
            let slow = Request {
                key,
                words: vec!["SORT_RO".into(), format!("{{{}}}list", self.keys[key].name)],
                ack: Ack::Async,
            };
            let mut reply = clock.reply_after(machine.clock(now + duration_ms) - machine.clock(now));
            if offer(&slow, process, batch, &mut reply) == Outcome::Done {
                now += duration_ms;
                self.tally.outlasted_leases += u64::from(!batch.tickets().is_empty());
                let answer = self.answer(&slow, host, machine, batch, now);
                self.waiting.push(Answer { is_slow: true, ..answer });
            }
            let request = self.random_request(WATCHED_KEYS, rng);
            self.run(&request, host, machine, batch, now);
        }
        now
    }

    fn random_request(&mut self, keys: usize, rng: &mut StdRng) -> Request {
        let key = rng.random_range(0..keys);
        let ack = if rng.random_bool(0.6) { Ack::Sync } else { Ack::Async };
        self.serial += 1;
        let padding = if self.is_short_of_memory { rng.random_range(0..120_000) } else { rng.random_range(0..300) };
        let name = self.keys[key].name.clone();
        let words: Vec<String> = match rng.random_range(0..10) {
            0 => vec!["DEL".into(), name],
            1..5 => vec!["SET".into(), name, format!("{} {}", self.serial, "-".repeat(padding))],
            _ => vec!["GET".into(), name],
        };
        Request { key, words, ack }
    }

    /// Offers the request to a machine, and checks the answer if it runs there.
    fn run(&mut self, request: &Request, host: usize, machine: &Machine, batch: &mut Batch<'_>, now: Millis) {
        let process = machine.process.as_ref().expect("it has joined");
        let mut reply = ValueReply::default();
        if offer(request, process, batch, &mut reply) != Outcome::Done {
            return;
        }
        let mut answer = self.answer(request, host, machine, batch, now);
        let serial = self.on_answer(request.key, &request.words[0], reply.take().kind, answer.epoch, now);
        // A read does not wait for a disk that has failed, so it may see a write whose outcome was reported as unknown.
        let has_failed_disk = process.replicator.keyspace.strict_disk().is_some_and(Durability::refuses_writes);
        answer.confirms = serial.filter(|_| (request.ack == Ack::Sync || self.is_fault_free) && !has_failed_disk);
        if answer.tickets.is_empty()
            && let Some(serial) = answer.confirms.take()
        {
            self.confirm(request.key, serial);
        }
        self.waiting.push(answer);
    }

    fn answer(
        &self,
        request: &Request,
        host: usize,
        machine: &Machine,
        batch: &mut Batch<'_>,
        ended_at: Millis,
    ) -> Answer {
        let (_, view) = machine.joined().expect("it has joined");
        Answer {
            machine: host,
            incarnation: machine.incarnation(),
            key: request.key,
            epoch: view.map.slots.get(self.keys[request.key].slot).epoch,
            confirms: None,
            tickets: std::mem::take(batch.tickets()),
            ended_at,
            is_slow: false,
        }
    }

    /// Checks promises 2 and 3: a read never finds a serial below a confirmed one. Returns the serial that the answer
    /// vouches for.
    fn on_answer(&mut self, index: usize, command: &str, answer: Option<Kind>, epoch: u64, now: Millis) -> Option<u64> {
        let key = &mut self.keys[index];
        if key.resets.extract_if(.., |reset| *reset <= epoch).count() > 0 {
            key.floor = self.serial;
            key.deleted = self.serial;
        }
        let found = match (command, answer) {
            (_, Some(Kind::Error(_))) => return None,
            ("SET", _) => return Some(self.serial),
            ("DEL", _) => {
                key.deleted = self.serial;
                return Some(self.serial);
            }
            (_, Some(Kind::Data(value))) => {
                str::from_utf8(value.split(|&byte| byte == b' ').next()?).ok()?.parse().ok()
            }
            _ => None,
        };
        let is_fresh =
            found.map_or(key.deleted >= key.floor || self.is_short_of_memory, |serial: u64| serial >= key.floor);
        assert!(is_fresh, "promise 2: slot {} gave {found:?} at {now}, after {} was confirmed", key.slot, key.floor);
        Some(found.unwrap_or(0))
    }

    /// Lets the answers leave whose commands have ended and whose tickets are settled.
    pub(crate) fn collect_answers(&mut self, machines: &[Machine], now: Millis) {
        for answer in std::mem::take(&mut self.waiting) {
            let machine = &machines[answer.machine];
            let has_exited = machine.incarnation() != answer.incarnation;
            let progress = match &machine.process {
                Some(_) if now < answer.ended_at => Progress::Waiting,
                Some(_) if answer.tickets.is_empty() && !has_exited => Progress::Confirmed,
                Some(_) if !machine.is_awake(now) => Progress::Waiting,
                Some(process) if !has_exited => {
                    let progress = |ticket: &Ticket| ticket.progress(&process.replicator, machine.clock(now));
                    answer.tickets.iter().map(progress).max().unwrap_or(Progress::Confirmed)
                }
                _ => Progress::Unknown,
            };
            match progress {
                Progress::Waiting if now < answer.ended_at + HOLD_MS => self.waiting.push(answer),
                Progress::Confirmed => self.on_departure(&answer, now),
                Progress::Waiting | Progress::Unknown => {
                    assert!(!self.is_fault_free || has_exited, "a move left the outcome of a request unknown at {now}");
                    self.tally.unknown += 1;
                }
            }
        }
    }

    /// Checks promise 1: no answer leaves for a command that ran after a later primary of its slot could serve.
    fn on_departure(&mut self, answer: &Answer, now: Millis) {
        let key = &self.keys[answer.key];
        // A `sync` answer may leave long after its command, and then says nothing about the present primary.
        if answer.tickets.is_empty() || answer.is_slow {
            let (slot, epoch) = (key.slot, answer.epoch);
            assert!(key.epoch <= epoch, "promise 1: slot {slot} answered at {now} in epoch {epoch}, which had ended");
        }
        if let Some(serial) = answer.confirms {
            self.confirm(answer.key, serial);
        }
    }

    fn confirm(&mut self, key: usize, serial: u64) {
        self.keys[key].floor = self.keys[key].floor.max(serial);
        self.tally.confirmed += 1;
    }
}

fn offer(request: &Request, process: &Process, batch: &mut Batch<'_>, reply: &mut dyn Reply) -> Outcome {
    let args: Vec<&[u8]> = request.words.iter().map(String::as_bytes).collect();
    let spec = process.executor.dispatcher.table().resolve(&args).unwrap();
    let view = process.view.as_ref().expect("it has joined");
    let options = Options { ack: Some(request.ack), ..Options::new(0, Routing::Direct) };
    let outcome = batch.run(Prepared::new(spec, &args, 0, view), &args, options, reply);
    batch.release();
    outcome
}
