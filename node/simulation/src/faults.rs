//! Injects random faults and operators' orders.

use rand::prelude::*;
use ringcache_base::clock::Millis;
use ringcache_cluster::{Edit, Order};

use crate::disk::Disk;
use crate::world::{Faults, STEP_MS, World};

const MEAN_SLOW_PIPELINE_GAP_MS: u32 = 2500;
/// A node whose disk works again gets its slots back within this time.
const DISK_PROBATION_MS: Millis = 11_000;
const MEAN_DISK_FAULT_GAP_MS: u32 = 2000;

impl World {
    pub(crate) fn run_with_faults(&mut self, span: Millis) {
        let mean_gap_ms = *[300, 800, 2000].choose(&mut self.rng).unwrap();
        self.network.max_delay_ms = *[0, 10, 40].choose(&mut self.rng).unwrap();
        for _ in 0..span / STEP_MS {
            if self.rng.random_ratio(STEP_MS as u32, mean_gap_ms) {
                let node = self.rng.random_range(0..self.machines.len());
                if self.machines[node].process.is_none() {
                    self.restart(node);
                } else if self.shape.faults == Faults::None || self.rng.random_bool(0.25) {
                    self.operate(node);
                } else {
                    self.inject_fault(node);
                }
            }
            if self.shape.has_slow_commands && self.rng.random_ratio(STEP_MS as u32, MEAN_SLOW_PIPELINE_GAP_MS) {
                self.send_slow_pipeline();
            }
            let disks_fail = self.shape.has_disks && self.shape.faults == Faults::Random;
            if disks_fail && self.rng.random_ratio(STEP_MS as u32, MEAN_DISK_FAULT_GAP_MS) {
                self.inject_disk_fault();
            }
            self.step();
        }
    }

    /// Slows a disk down, fills it for a while or breaks it for good. Or else cuts the power of every machine, which is
    /// when the disks matter.
    fn inject_disk_fault(&mut self) {
        let node = self.rng.random_range(0..self.machines.len());
        let disk = self.machines[node].disk.as_mut().expect("every machine has one");
        let until = self.now + [300, 1000, 5000].choose(&mut self.rng).unwrap();
        let name = *["slow", "slow", "full", "full", "broken", "power cut"].choose(&mut self.rng).unwrap();
        match name {
            "slow" => disk.slow_until = until,
            "full" => disk.failing_until = until,
            "broken" => disk.failing_until = Millis::MAX,
            _ => {
                (0..self.machines.len()).for_each(|node| self.crash(node));
                (0..self.machines.len()).for_each(|node| self.restart(node));
            }
        }
        self.say(format_args!("disk of n{node}: {name}, until {until}"));
    }

    fn send_slow_pipeline(&mut self) {
        let node = self.rng.random_range(0..self.machines.len());
        if self.machines[node].is_awake(self.now) {
            let end = self.checker.run_slow_pipeline(node, &self.machines[node], self.now, &mut self.rng);
            self.machines[node].busy_until = end;
            self.say(format_args!("n{node} runs slow commands until {end}"));
        }
    }

    /// Ends every fault, and starts every node.
    pub(crate) fn heal(&mut self) {
        self.say(format_args!("healing"));
        self.machines.iter_mut().flat_map(|machine| &mut machine.disk).for_each(|disk| disk.failing_until = 0);
        self.network.cuts.clear();
        self.network.loss = 0.0;
        self.network.max_delay_ms = self.network.max_delay_ms.min(10);
        let deadline = self.now + 60_000;
        while self.machines.iter().any(|machine| machine.process.as_ref().is_none_or(|process| process.is_stopping)) {
            for node in 0..self.machines.len() {
                if self.machines[node].process.is_none() {
                    self.start(node);
                }
            }
            assert!(self.now < deadline, "promise 5: a node never finished stopping");
            self.run(100);
        }
        while !self.machines.iter().all(|machine| machine.is_awake(self.now)) {
            self.step();
        }
        if self.shape.has_disks {
            self.run(DISK_PROBATION_MS);
        }
    }

    /// Starts a node, sometimes without its data directory, so long as a majority of voters keep theirs.
    fn restart(&mut self, node: usize) {
        let others = self.machines.iter().enumerate().filter(|&(other, _)| other != node);
        let intact = others.filter(|(_, machine)| self.raft.voters.contains(&machine.profile.id)).count();
        let is_wiped = self.rng.random_bool(0.3) && intact > self.raft.voters.len() / 2;
        if is_wiped {
            self.machines[node].profile.id = self.rng.random();
            self.machines[node].disk = self.shape.has_disks.then(Disk::default);
        }
        if self.rng.random_bool(0.3) {
            self.machines[node].profile.addresses.grpc_port += 1;
        }
        self.say(format_args!("n{node} starts, wiped: {is_wiped}"));
        self.start(node);
    }

    fn operate(&mut self, index: usize) {
        let node = self.machines[index].profile.name.clone();
        let order = match self.rng.random_range(0..8) {
            0 => Order::Drain { node, cancel: false },
            1 => Order::Drain { node, cancel: true },
            2 => Order::SetWeight { node, weight: self.rng.random_range(0.3..3.0) },
            3 => Order::Failover { node },
            4 => Order::Rebalance,
            5 => Order::Configure { name: "replicas".into(), value: self.rng.random_range(0..=3).to_string() },
            _ => return self.stop(index),
        };
        self.say(format_args!("{order:?}"));
        self.edits.push(Edit::Order(order));
    }

    /// Stops a node in good order, if a majority of the nodes would still be running.
    fn stop(&mut self, index: usize) {
        let staying =
            self.machines.iter().filter(|machine| machine.process.as_ref().is_some_and(|process| !process.is_stopping));
        if staying.count() > self.machines.len() / 2 + 1 {
            self.say(format_args!("n{index} is told to stop"));
            self.machines[index].process.as_mut().expect("it is running").is_stopping = true;
        }
    }

    fn inject_fault(&mut self, node: usize) {
        let count = self.machines.len();
        let kind = self.rng.random_range(0..12);
        let other = (node + self.rng.random_range(1..count)) % count;
        let all = (0..count).filter(|&peer| peer != node);
        match kind {
            0 | 1 => self.crash(node),
            2 => {
                self.crash(node);
                self.restart(node);
            }
            3 | 4 => self.machines[node].paused_until = self.now + [700, 1500, 8000].choose(&mut self.rng).unwrap(),
            5 => self.network.cuts.extend(all.flat_map(|peer| [(node, peer), (peer, node)])),
            6 => self.network.cuts.extend(all.map(|peer| if other > node { (node, peer) } else { (peer, node) })),
            7 => self.network.cuts.extend([(node, other), (other, node)]),
            8 => self.network.cuts.extend([(node, other)]),
            9 => {
                self.network.loss = *[0.0, 0.05, 0.3].choose(&mut self.rng).unwrap();
                self.network.max_delay_ms = *[0, 30, 300].choose(&mut self.rng).unwrap();
            }
            _ => self.network.cuts.clear(),
        }
        let (cuts, loss, delay) = (&self.network.cuts, self.network.loss, self.network.max_delay_ms);
        let name = ["crash", "crash", "bounce", "pause", "pause"].get(kind).unwrap_or(&"network");
        self.say(format_args!("{name} n{node}; cuts {cuts:?}, loss {loss}, delay {delay}"));
    }
}
