//! Ways to cause faults, and to tell whether they did harm.

mod cachectl;
mod dataset;
mod load;
mod machine;
mod network;
mod observe;
mod pause;
mod probe;
mod witness;

pub(crate) use cachectl::cachectl_command;
pub(crate) use dataset::Dataset;
pub(crate) use load::Load;
pub(crate) use machine::Machine;
pub(crate) use network::{Alias, Network};
pub(crate) use witness::Witness;
