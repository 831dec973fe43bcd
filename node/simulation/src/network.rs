//! Models the network. Control uses datagrams that may be delayed, reordered or lost, and replication uses TCP
//! connections.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use rand::prelude::*;
use ringcache_base::clock::Millis;
use ringcache_cluster::{ClusterMap, Edit, Incarnation, Report, Standing};
use ringcache_engine::replication::{Acknowledgement, FrameHeader, LeaseGrant, LeaseRequest, Link};

use crate::process::Machine;

/// A sender gives up a connection that has been silent this long.
const SILENCE_TIMEOUT_MS: Millis = 2000;

pub(crate) enum Message {
    Map(Arc<ClusterMap>),
    Edit(Edit),
    /// A report comes with the sender's nonce, and the time on the sender's clock when it was sent.
    Report(Report, u64, Millis),
    Standing(Standing, u64, Millis),
    LeaseRequest(LeaseRequest),
    LeaseGrant(LeaseRequest, LeaseGrant),
}

#[derive(Debug, Default)]
pub(crate) struct Traffic {
    pub(crate) reports: usize,
    pub(crate) report_bytes: usize,
    pub(crate) updates: usize,
    /// Each update is counted once, although the leader sends it to every node.
    pub(crate) update_bytes: usize,
    frames: usize,
    frame_and_ack_bytes: usize,
}

#[derive(Default)]
pub(crate) struct Network {
    /// Nothing gets through in these directions, each from one machine to another.
    pub(crate) cuts: BTreeSet<(usize, usize)>,
    pub(crate) max_delay_ms: Millis,
    /// A datagram is lost with this probability. At each step, a connection breaks with a tenth of this probability.
    pub(crate) loss: f64,
    pub(crate) traffic: Traffic,
    datagrams: BTreeMap<(Millis, u64), (usize, usize, Message)>,
    sent: u64,
    connections: BTreeMap<(Incarnation, Incarnation), Connection>,
    /// The senders have given up these connections, but their last frames may still arrive.
    abandoned: Vec<Connection>,
}

struct Connection {
    from: usize,
    to: usize,
    sending: Arc<Link>,
    receiving: Arc<Link>,
    frames: VecDeque<(Millis, Vec<u8>)>,
    acks: VecDeque<(Millis, Vec<u8>)>,
    heard_at: Millis,
    /// The receiver answers this frame again when its disk has got further.
    last_header: Option<FrameHeader>,
}

impl Network {
    pub(crate) fn connects(&self, a: usize, b: usize) -> bool {
        !self.cuts.contains(&(a, b)) && !self.cuts.contains(&(b, a))
    }

    pub(crate) fn send(&mut self, from: usize, to: usize, message: Message, now: Millis, rng: &mut StdRng) {
        if from == to || !self.cuts.contains(&(from, to)) && !rng.random_bool(self.loss) {
            self.sent += 1;
            self.datagrams.insert((now + rng.random_range(0..=self.max_delay_ms), self.sent), (from, to, message));
        }
    }

    /// Returns the datagrams that arrive now. Those for a paused process wait for it.
    pub(crate) fn arrivals(&mut self, machines: &[Machine], now: Millis) -> Vec<(usize, usize, Message)> {
        let due = self.datagrams.extract_if(..=(now, u64::MAX), |_, (_, to, _)| now >= machines[*to].paused_until);
        due.map(|(_, datagram)| datagram).filter(|(_, to, _)| machines[*to].process.is_some()).collect()
    }

    /// Connects, sends and delivers on every link.
    pub(crate) fn replicate(&mut self, machines: &[Machine], now: Millis, rng: &mut StdRng) {
        self.dial(machines, now);
        let mut connections = std::mem::take(&mut self.connections);
        let broken = connections.extract_if(.., |_, connection| {
            let is_sound =
                self.deliver(connection, machines, now, rng) && self.transmit(connection, machines, now, rng);
            !is_sound || self.loss > 0.0 && rng.random_bool(self.loss / 10.0)
        });
        let mut abandoned: Vec<Connection> = broken.map(|(_, connection)| connection).collect();
        abandoned
            .iter_mut()
            .for_each(|connection| connection.frames.truncate(rng.random_range(0..=connection.frames.len())));
        abandoned.append(&mut self.abandoned);
        abandoned
            .retain_mut(|connection| self.deliver(connection, machines, now, rng) && !connection.frames.is_empty());
        self.connections = connections;
        self.abandoned = abandoned;
    }

    fn dial(&mut self, machines: &[Machine], now: Millis) {
        let awake = || machines.iter().enumerate().filter(|(_, machine)| machine.is_awake(now));
        let hosts: BTreeMap<Incarnation, usize> =
            awake().filter_map(|(index, machine)| Some((machine.incarnation()?, index))).collect();
        for (from, process) in awake().filter_map(|(index, machine)| Some((index, machine.process.as_ref()?))) {
            for sending in process.links.values().filter(|link| !link.is_closed()) {
                if self.connections.contains_key(&(sending.me, sending.peer)) {
                    continue;
                }
                let Some(&to) = hosts.get(&sending.peer).filter(|&&to| self.connects(from, to)) else { continue };
                let peer = machines[to].process.as_ref().expect("it is awake");
                let Some(receiving) = peer.links.get(&sending.me) else { continue };
                let kept = if machines[to].disk.is_some() { peer.replicator.kept_copies() } else { Vec::new() };
                process.replicator.on_connect(sending, kept);

                self.connections.insert(
                    (sending.me, sending.peer),
                    Connection {
                        from,
                        to,
                        sending: sending.clone(),
                        receiving: receiving.clone(),
                        frames: VecDeque::new(),
                        acks: VecDeque::new(),
                        heard_at: now,
                        last_header: None,
                    },
                );
            }
        }
    }

    /// Runs the sender's side of a connection. Returns false if the sender has gone or gives up.
    fn transmit(&mut self, connection: &mut Connection, machines: &[Machine], now: Millis, rng: &mut StdRng) -> bool {
        let (machine, link) = (&machines[connection.from], &connection.sending);
        let Some(process) =
            machine.process.as_ref().filter(|_| machine.incarnation() == Some(link.me) && !link.is_closed())
        else {
            return false;
        };
        if !machine.is_awake(now) {
            return true;
        }
        while !self.cuts.contains(&(connection.to, connection.from))
            && let Some((_, ack)) = connection.acks.pop_front_if(|(due, _)| *due <= now)
        {
            process.replicator.on_ack(link, Acknowledgement::decode(&ack).unwrap(), machine.clock(now)).unwrap();
            connection.heard_at = now;
        }
        while connection.frames.len() < 16
            && let Some(frame) = process.replicator.next_frame(link, machine.clock(now))
        {
            let bytes = frame.encode();
            self.traffic.frames += 1;
            self.traffic.frame_and_ack_bytes += bytes.len();
            connection.frames.push_back((now + rng.random_range(0..=self.max_delay_ms), bytes));
        }
        now < connection.heard_at + SILENCE_TIMEOUT_MS
    }

    /// Runs the receiver's side of a connection. Returns false if the receiver has gone or closes the connection.
    fn deliver(&mut self, connection: &mut Connection, machines: &[Machine], now: Millis, rng: &mut StdRng) -> bool {
        let (machine, link) = (&machines[connection.to], &connection.receiving);
        let Some(process) =
            machine.process.as_ref().filter(|_| machine.incarnation() == Some(link.me) && !link.is_closed())
        else {
            return false;
        };
        while machine.is_awake(now)
            && !self.cuts.contains(&(connection.from, connection.to))
            && let Some((_, frame)) = connection.frames.pop_front_if(|(due, _)| *due <= now)
        {
            let mut payload = &frame[..];
            let header = FrameHeader::decode(&mut payload).unwrap();
            let bytes = process.replicator.on_frame(link, header, payload, machine.clock(now)).unwrap().encode();
            self.traffic.frame_and_ack_bytes += bytes.len();
            connection.acks.push_back((now + rng.random_range(0..=self.max_delay_ms), bytes));
            connection.last_header = Some(header);
        }
        if let Some(header) =
            connection.last_header.filter(|_| machine.is_awake(now) && process.replicator.has_synced_more(link))
        {
            let bytes = process.replicator.acknowledge(link, header, machine.clock(now)).encode();
            connection.acks.push_back((now + rng.random_range(0..=self.max_delay_ms), bytes));
        }
        true
    }
}
