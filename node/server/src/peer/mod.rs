//! The peer port, and the replicator's I/O: the maps that it follows, and the streams of its links.

mod listener;
mod maps;
mod streams;

pub(crate) use listener::PeerPort;
pub(crate) use maps::MapFollower;
pub(crate) use streams::Streams;
