//! Which requests the load is made of.

use rand::RngExt;
use rand::rngs::SmallRng;

const KEY_PREFIX: &[u8] = b"cachectl:bench:";

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, serde::Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Workload {
    /// Only reads
    Get,
    /// Only writes
    Set,
    /// Reads, and writes by --write-share
    Mixed,
    /// Reads of one key, with the SDK's local cache on
    HotKey,
}

impl Workload {
    pub(crate) fn reads(self) -> bool {
        self != Self::Set
    }
}

/// A workload with its parameters.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Mix {
    keys: u64,
    write_share: f64,
    in_order: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Operation {
    Get(Key),
    Set(Key),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Key(u64);

impl Mix {
    pub(crate) fn new(workload: Workload, keys: u64, write_share: f64) -> Self {
        let write_share = match workload {
            Workload::Get | Workload::HotKey => 0.0,
            Workload::Set => 1.0,
            Workload::Mixed => write_share,
        };
        Self { keys, write_share, in_order: false }
    }

    /// The mix that writes each key once, and the number of requests that this takes.
    pub(super) fn preload(self) -> (Self, u64) {
        (Self { write_share: 1.0, in_order: true, ..self }, self.keys)
    }

    /// The request with this number in the run.
    pub(super) fn operation(&self, number: u64, random: &mut SmallRng) -> Operation {
        let key = Key(if self.in_order { number } else { random.random_range(0..self.keys) });
        if random.random_bool(self.write_share) { Operation::Set(key) } else { Operation::Get(key) }
    }
}

impl Key {
    pub(super) fn spell(self, buffer: &mut Vec<u8>) -> &[u8] {
        buffer.clear();
        buffer.extend_from_slice(KEY_PREFIX);
        buffer.extend_from_slice(itoa::Buffer::new().format(self.0).as_bytes());
        buffer
    }
}
