//! The data structures that several policies are built from.

mod balance;
mod decayed_counts;
mod epochs;
mod frequencies;
mod ghost_lists;
mod ghosts;
mod newest;
mod pool;
mod queues;
mod turnover;

pub(super) use balance::{Balance, FREQUENT};
pub(super) use decayed_counts::DecayedCounts;
pub(super) use epochs::Epochs;
pub(super) use frequencies::Frequencies;
pub(super) use ghost_lists::GhostLists;
pub(crate) use ghosts::Ghosts;
pub(super) use pool::{MARKS, Pool};
pub(super) use queues::Queues;
pub(super) use turnover::{TIME_BITS, TURNOVER, TurnoverClock};
