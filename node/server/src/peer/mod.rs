//! Serves the peer port, and does the replicator's I/O: it applies new maps, and runs the streams of the replication
//! links.

mod leases;
mod listener;
mod maps;
mod streams;

pub(crate) use leases::renew_leases;
pub(crate) use listener::PeerPort;
pub(crate) use maps::MapFollower;
pub(crate) use streams::Streams;
