//! The command line.

use std::time::Duration;

use clap::{Parser, ValueEnum, value_parser};

use crate::schedule::Kind;

/// The checker's memory grows with the square of a key's history. For more, run more seeds.
const MAX_DURATION: Duration = Duration::from_secs(600);

/// Checks that `sync` operations stay linearizable through faults. Needs Linux, root, iproute2 and nftables
#[derive(Debug, Parser)]
#[command(bin_name = "cargo test --workspace --test linearizability --")]
pub(crate) struct Options {
    /// Decides the faults and the clients' choices, though not how they interleave [default: random]
    #[arg(long)]
    pub(crate) seed: Option<u64>,
    /// How long to go on starting faults, up to 10m
    #[arg(long, default_value = "60s", value_parser = humantime::parse_duration)]
    pub(crate) duration: Duration,
    /// The size of the cluster
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u8).range(3..=9))]
    pub(crate) nodes: u8,
    /// Followers for each slot
    #[arg(long, default_value_t = 1, value_parser = value_parser!(u8).range(1..=4))]
    pub(crate) replicas: u8,
    /// The kinds of fault [default: all, or with --sabotage the one that the broken rule guards against]
    #[arg(long, value_delimiter = ',', value_name = "KIND,...")]
    faults: Vec<Kind>,
    /// A negative control: has the nodes break this rule, and succeeds only if the checker rejects the history
    #[arg(long, value_name = "RULE")]
    pub(crate) sabotage: Option<Sabotage>,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
pub(crate) enum Sabotage {
    /// A primary serves without leases
    Lease,
    /// The planner promotes a follower that is not in sync
    InSync,
}

impl Options {
    pub(crate) fn check(&self) -> Result<(), String> {
        if self.duration > MAX_DURATION {
            Err(format!("--duration may be at most {}", humantime::format_duration(MAX_DURATION)))
        } else if self.replicas >= self.nodes {
            Err("--replicas must be less than --nodes".into())
        } else if self.sabotage.is_some() && !cfg!(debug_assertions) {
            Err("only nodes built with the dev profile can be sabotaged".into())
        } else {
            Ok(())
        }
    }

    pub(crate) fn kinds(&self) -> &[Kind] {
        match self.sabotage {
            _ if !self.faults.is_empty() => &self.faults,
            Some(Sabotage::Lease) => &[Kind::Isolate],
            Some(Sabotage::InSync) => &[Kind::Strand],
            None => Kind::value_variants(),
        }
    }
}

impl Sabotage {
    /// As `RINGCACHE_SABOTAGE` takes it.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Lease => "lease",
            Self::InSync => "in-sync",
        }
    }
}
