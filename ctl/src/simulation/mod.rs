//! Runs the server's policies, and the optimum, over a trace that is held in memory.

mod belady;
mod chart;

use std::collections::HashMap;
use std::fmt;
use std::str::FromStr;

pub(crate) use chart::write_chart;
use ringcache_proto::size;
use ringcache_store::{Eviction, Simulation};
use serde::{Serialize, Serializer};
use xxhash_rust::xxh3::xxh3_64;

use crate::output::count;
use crate::trace::{Trace, TraceError};

/// A trace takes 8 bytes for each request, 4 more while the optimum runs, and about 30 for each key.
pub(crate) const MAX_REQUESTS: usize = 1_000_000_000;
pub(crate) const MAX_SIZE: usize = u32::MAX as usize;
const MAX_CAPACITY: u64 = 1 << 50;
/// What an entry weighs when entries are counted. It decides only how much history a policy allows itself.
const NOMINAL_BYTES: usize = 1024;
const UNKNOWN: u32 = 0;

/// The reads of a trace. Keys are numbered from zero.
pub(crate) struct Reads {
    keys: Vec<u32>,
    sizes: Vec<u32>,
    pub(crate) distinct: usize,
    /// Capacities shrink by this, so that a sample of the keys stands for all.
    pub(crate) share_of_keys: f64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(untagged)]
pub(crate) enum Capacity {
    Entries(u64),
    Bytes(u64),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Contender {
    Online(Eviction),
    Belady,
}

#[derive(Serialize)]
pub(crate) struct Outcome {
    pub(crate) policy: Contender,
    pub(crate) capacity: Capacity,
    pub(crate) hit_ratio: f64,
}

impl Reads {
    /// Takes up to [`MAX_REQUESTS`]. A read with no size gets the next that its key has, or else the last.
    pub(crate) fn load(trace: &mut Trace<'_>, default_size: usize) -> Result<Self, TraceError> {
        let (mut numbers, mut keys, mut sizes) = (HashMap::<u64, u32>::new(), Vec::new(), Vec::new());
        // By key: its last known size, and its last read if that had none.
        let mut known: Vec<(u32, Option<u32>)> = Vec::new();
        for request in trace.by_ref().take(MAX_REQUESTS) {
            let request = request?;
            let key = *numbers.entry(xxh3_64(&request.key)).or_insert(known.len() as u32);
            known.resize(numbers.len(), (UNKNOWN, None));
            let (last_size, unsized_read) = &mut known[key as usize];
            if let Some(size) = request.size {
                *last_size = size.max(1) as u32;
                unsized_read.take().inspect(|&index| sizes[index as usize] = *last_size);
            }
            if request.is_read {
                *unsized_read = request.size.is_none().then_some(keys.len() as u32);
                keys.push(key);
                sizes.push(*last_size);
            }
        }
        for (size, &key) in sizes.iter_mut().zip(&keys).filter(|(size, _)| **size == UNKNOWN) {
            *size = Some(known[key as usize].0).filter(|&size| size != UNKNOWN).unwrap_or(default_size.max(1) as u32);
        }
        Ok(Self { keys, sizes, distinct: known.len(), share_of_keys: trace.share_of_keys })
    }

    pub(crate) fn len(&self) -> usize {
        self.keys.len()
    }

    /// From a cold start, with every miss filled.
    pub(crate) fn run(&self, policy: Contender, capacity: Capacity) -> Outcome {
        let room = ((capacity.number() as f64 * self.share_of_keys).round() as usize).max(1);
        let (room, size): (usize, &dyn Fn(usize) -> usize) = match capacity {
            Capacity::Entries(_) => (room * NOMINAL_BYTES, &|_| NOMINAL_BYTES),
            Capacity::Bytes(_) => (room, &|index| self.sizes[index] as usize),
        };
        let hits = match policy {
            Contender::Belady => belady::hits(&self.keys, self.distinct, size, room),
            Contender::Online(eviction) => {
                let mut cache = Simulation::new(eviction, room);
                self.keys.iter().enumerate().filter(|&(index, &key)| cache.request(key.into(), size(index))).count()
            }
        };
        Outcome { policy, capacity, hit_ratio: hits as f64 / self.len() as f64 }
    }
}

impl Capacity {
    pub(crate) fn number(self) -> u64 {
        let (Self::Entries(number) | Self::Bytes(number)) = self;
        number
    }
}

impl fmt::Display for Capacity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Entries(entries) => f.write_str(&count(entries)),
            Self::Bytes(bytes) => f.write_str(&size::format(bytes)),
        }
    }
}

impl FromStr for Capacity {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let capacity = match text.trim() {
            // The rest of `1,000`.
            text if text.starts_with("00") => None,
            text if text.ends_with(['b', 'B', 'i']) => Some(Self::Bytes(size::parse(text)?)),
            text => text.replace('_', "").parse().ok().map(Self::Entries),
        };
        let capacity = capacity.filter(|capacity| (1..=MAX_CAPACITY).contains(&capacity.number()));
        capacity.ok_or_else(|| "expected a number of entries such as 10000, or a size such as 64mb".into())
    }
}

impl Contender {
    /// The policies that a word stands for.
    pub(crate) fn named(word: &str) -> Result<Vec<Self>, String> {
        match &*word.trim().to_ascii_lowercase() {
            "all" => Ok(Eviction::all().map(Self::Online).collect()),
            "belady" | "opt" | "optimum" => Ok(vec![Self::Belady]),
            name => name.parse().map(|eviction| vec![Self::Online(eviction)]),
        }
    }
}

impl fmt::Display for Contender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Online(eviction) => eviction.fmt(f),
            Self::Belady => f.write_str("belady"),
        }
    }
}

impl Serialize for Contender {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}
