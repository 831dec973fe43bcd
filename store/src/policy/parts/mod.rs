//! What policies are built from.

mod balance;
mod epochs;
mod frequencies;
mod ghost_lists;
mod ghosts;
mod heat;
mod nursery;
mod pool;
mod queues;
mod turnover;

pub(super) use balance::{Balance, FREQUENT};
pub(super) use epochs::Epochs;
pub(super) use frequencies::Frequencies;
pub(super) use ghost_lists::GhostLists;
pub(crate) use ghosts::Ghosts;
pub(super) use heat::Heat;
pub(super) use pool::{MARKS, Pool};
pub(super) use queues::Queues;
pub(super) use turnover::{TIME_BITS, TURNOVER, Turnovers};
