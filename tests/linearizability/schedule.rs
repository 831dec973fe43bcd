//! From a seed to an endless sequence of faults.

use std::ops::Range;
use std::time::Duration;

use clap::ValueEnum;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};

use crate::options::Options;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(crate) enum Kind {
    /// SIGKILL, and a start with the same data directory
    Kill,
    /// SIGKILL, and a start without the data directory
    Wipe,
    /// SIGTERM, and a start with the same data directory
    Stop,
    /// SIGSTOP, and SIGCONT
    Pause,
    /// A minority and the other nodes cannot reach each other
    Isolate,
    /// Two nodes cannot reach each other
    Pair,
    /// Packets between a minority and the other nodes pass in one direction only
    OneWay,
    /// Connections between a minority and the other nodes work only if one side opened them
    OneWayCalls,
    /// A primary is cut from a follower, goes on without it, and then is paused
    Strand,
}

#[derive(Debug)]
pub(crate) struct Fault {
    pub(crate) kind: Kind,
    /// The time since the last fault. It is often too short for the cluster to recover, so that faults pile up.
    pub(crate) delay: Duration,
    pub(crate) length: Duration,
    /// Every node, victims first.
    order: Vec<usize>,
    /// Who leads Raft cannot be seeded, but whether it is hit can.
    hits_leader: bool,
    /// How many nodes are hit. They are a minority of the voters and, if they lose their copies, not all of any slot's.
    pub(crate) victims: usize,
    /// For one-way faults: whether it is the victims' traffic that is dropped.
    pub(crate) outbound: bool,
}

/// Deals the kinds like cards, so that even a short run has many of them.
pub(crate) fn faults(seed: u64, options: &Options) -> impl Iterator<Item = Fault> {
    let mut rng = StdRng::seed_from_u64(seed);
    let mut deck = Vec::new();
    std::iter::repeat_with(move || {
        if deck.is_empty() {
            deck.extend(options.kinds());
            deck.shuffle(&mut rng);
        }
        Fault::draw(deck.pop().expect("there is a kind of fault"), options, &mut rng)
    })
}

impl Fault {
    fn draw(kind: Kind, options: &Options, rng: &mut StdRng) -> Self {
        // Lengths lie on both sides of the lease (0.8 s), the failure timeout (1 s) and the heal delay (5 s).
        let length_ms = match (kind, rng.random_range(0..4)) {
            (Kind::Kill | Kind::Wipe | Kind::Stop, 0 | 1) => 0..200,
            (Kind::Strand, _) => 2500..4000,
            (_, 0) => 700..1500,
            (_, 1 | 2) => 3000..5000,
            _ => 5000..7500,
        };
        let delay_ms = if rng.random() { 0..400 } else { 400..2000 };
        let minority = usize::from(options.nodes.min(5) - 1) / 2;
        let most_victims = match kind {
            Kind::Kill | Kind::Wipe => minority.min(options.replicas.into()),
            Kind::Pair | Kind::Strand => 1,
            _ => minority,
        };
        let mut order: Vec<usize> = (0..options.nodes.into()).collect();
        order.shuffle(rng);
        Self {
            kind,
            delay: millis(rng, delay_ms),
            length: millis(rng, length_ms),
            order,
            // A leader would declare the other end of the cut down, and a node that is down is not listed as a follower.
            hits_leader: kind != Kind::Strand && rng.random_bool(0.5),
            victims: rng.random_range(1..=most_victims),
            outbound: rng.random(),
        }
    }

    /// Every node, victims first. A leader that is not to be hit comes last.
    pub(crate) fn order(&self, leader: usize) -> Vec<usize> {
        let mut order = self.order.clone();
        order.sort_by_key(|&node| (node == leader) != self.hits_leader);
        order
    }
}

pub(crate) fn millis(rng: &mut StdRng, range: Range<u64>) -> Duration {
    Duration::from_millis(rng.random_range(range))
}
