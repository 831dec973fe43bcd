//! Commands on a connection's state, and the transactions and scripts that run several commands as one.

pub(super) mod block;
pub(super) mod clients;
mod exec;
mod login;
mod plan;
pub(super) mod pubsub;
pub(crate) mod scripts;
pub(super) mod setup;
pub(super) mod tracking;
pub(super) mod transaction;
pub(super) mod wait;
