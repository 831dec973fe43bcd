//! The peer port, and the connections to other nodes' peer ports.
//!
//! A connection opens with a [`Hello`](wire::Hello), and then carries either control calls or one direction of a
//! replication link. The two never share a connection or a thread, so load cannot delay a heartbeat.

mod client;
mod handshake;
mod listener;
mod streams;
mod wire;

pub(crate) use client::Peers;
pub(crate) use listener::serve;
pub(crate) use streams::replicate;
