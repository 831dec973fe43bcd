//! Clients, and the promises that their answers must keep.
//!
//! Every write stores its own serial number. Since one primary runs a slot's operations at a time, serials give the
//! order in which they took effect. So a key is linearizable if no read finds a serial below the newest confirmed one.

use rand::prelude::*;
use ringcache_base::ValueReply;
use ringcache_base::clock::Millis;
use ringcache_cluster::{Ack, ClusterMap, Incarnation};
use ringcache_proto::slot_of;
use ringcache_proto::v1::Routing;
use ringcache_proto::v1::value::Kind;

use super::process::Machine;
use crate::command;
use crate::replication::{Progress, Ticket};
use crate::route::{Batch, Options, Outcome};

const KEYS: usize = 72;
const HOLD_MS: Millis = 4000;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Tally {
    pub(super) confirmed: u64,
    unknown: u64,
    pub(super) failovers: u64,
    pub(super) losses: u64,
    versions: u64,
}

impl Tally {
    pub(super) fn add(&mut self, other: Self) {
        self.confirmed += other.confirmed;
        self.unknown += other.unknown;
        self.failovers += other.failovers;
        self.losses += other.losses;
        self.versions += other.versions;
    }
}

struct Key {
    name: String,
    slot: u16,
    /// No read may find anything older.
    floor: u64,
    /// The serial of the last delete, or loss of the slot.
    deleted: u64,
    /// The highest epoch that has served the slot, and those in which it restarts empty that have not served yet.
    epoch: u64,
    resets: Vec<u64>,
}

/// A `sync` answer that waits for followers.
struct Waiting {
    machine: usize,
    incarnation: Option<Incarnation>,
    key: usize,
    serial: u64,
    ticket: Ticket,
    since: Millis,
}

pub(super) struct Checker {
    keys: Vec<Key>,
    serial: u64,
    waiting: Vec<Waiting>,
    /// Nodes are too small for the data, so any key may be evicted.
    is_cramped: bool,
    /// Nothing fails, so even `async` writes must last, and every outcome must be known.
    is_calm: bool,
    pub(super) tally: Tally,
}

impl Checker {
    pub(super) fn new(slots: u16, is_cramped: bool, is_calm: bool) -> Self {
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
        Self { keys, serial: 0, waiting: Vec::new(), is_cramped, is_calm, tally: Tally::default() }
    }

    /// Promise 4: a slot restarts empty only when no copy of it is running and in touch.
    pub(super) fn on_commit(&mut self, old: &ClusterMap, new: &ClusterMap, machines: &[Machine], now: Millis) {
        self.tally.versions += 1;
        let upsets = || old.slots.zip(&new.slots).filter(|(_, _, next)| next.intact_since == new.version);
        self.tally.failovers += u64::from(upsets().any(|(_, _, next)| !next.empty));
        for (slots, before, _) in upsets().filter(|(_, _, next)| next.empty) {
            assert!(!self.is_calm, "promise 4: slots {slots:?} were lost although nothing failed");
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

    /// Promise 1: at most one machine would serve a slot, and none in an epoch that a later one has replaced.
    pub(super) fn check_primaries(&mut self, machines: &[Machine], now: Millis) {
        for key in self.keys.iter_mut().take(KEYS / 2) {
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
    pub(super) fn request(&mut self, machines: &[Machine], now: Millis, rng: &mut StdRng) {
        let (index, ack) = (rng.random_range(0..KEYS), if rng.random_bool(0.6) { Ack::Sync } else { Ack::Async });
        self.serial += 1;
        let padding = if self.is_cramped { rng.random_range(0..120_000) } else { rng.random_range(0..300) };
        let (name, value) = (self.keys[index].name.clone(), format!("{} {}", self.serial, "-".repeat(padding)));
        let words: &[&str] = match rng.random_range(0..10) {
            0 => &["DEL", &name],
            1..5 => &["SET", &name, &value],
            _ => &["GET", &name],
        };
        let args: Vec<&[u8]> = words.iter().map(|word| word.as_bytes()).collect();
        for (host, machine) in machines.iter().enumerate().filter(|(_, machine)| machine.is_awake(now)) {
            let Some((process, view)) =
                machine.process.as_ref().and_then(|process| Some((process, process.view.as_ref()?)))
            else {
                continue;
            };
            let (mut batch, mut reply) =
                (Batch::at(&process.replicator, view, machine.clock(now), now), ValueReply::default());
            let prepared = batch.prepare(command::resolve(&args).unwrap(), &args, 0);
            if batch.run(
                prepared,
                &args,
                Options {
                    db: 0,
                    routing: Routing::Direct,
                    ack: Some(ack),
                    origin: Default::default(),
                    user: Default::default(),
                },
                &mut reply,
            ) != Outcome::Done
            {
                continue;
            }
            let Some(serial) =
                self.on_answer(index, words[0], reply.take().kind, view.map.slots.get(prepared.slot).epoch, now)
            else {
                continue;
            };
            match batch.tickets.pop() {
                Some(ticket) if !self.is_calm || ack == Ack::Sync => {
                    self.waiting.push(Waiting {
                        machine: host,
                        incarnation: machine.incarnation(),
                        key: index,
                        serial,
                        ticket,
                        since: now,
                    });
                }
                _ if ack == Ack::Sync || self.is_calm => self.confirm(index, serial),
                _ => {}
            }
        }
    }

    /// Promises 2 and 3. Returns the serial that the answer vouches for.
    fn on_answer(&mut self, index: usize, command: &str, answer: Option<Kind>, epoch: u64, now: Millis) -> Option<u64> {
        let key = &mut self.keys[index];
        if key.resets.extract_if(.., |reset| *reset <= epoch).count() > 0 {
            (key.floor, key.deleted) = (self.serial, self.serial);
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
        let is_fresh = found.map_or(key.deleted >= key.floor || self.is_cramped, |serial: u64| serial >= key.floor);
        assert!(is_fresh, "promise 2: slot {} gave {found:?} at {now}, after {} was confirmed", key.slot, key.floor);
        Some(found.unwrap_or(0))
    }

    pub(super) fn collect_answers(&mut self, machines: &[Machine], now: Millis) {
        for waiting in std::mem::take(&mut self.waiting) {
            let machine = &machines[waiting.machine];
            let progress = match &machine.process {
                Some(_) if !machine.is_awake(now) => Progress::Waiting,
                Some(process) if machine.incarnation() == waiting.incarnation => {
                    waiting.ticket.progress(&process.replicator)
                }
                _ => Progress::Unknown,
            };
            match progress {
                Progress::Waiting if now < waiting.since + HOLD_MS => self.waiting.push(waiting),
                Progress::Replicated => self.confirm(waiting.key, waiting.serial),
                Progress::Waiting | Progress::Unknown => {
                    let has_exited = machine.incarnation() != waiting.incarnation;
                    assert!(!self.is_calm || has_exited, "a move left the outcome of a request unknown at {now}");
                    self.tally.unknown += 1;
                }
            }
        }
    }

    fn confirm(&mut self, key: usize, serial: u64) {
        self.keys[key].floor = self.keys[key].floor.max(serial);
        self.tally.confirmed += 1;
    }
}
