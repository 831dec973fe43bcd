//! Connections between the nodes' peer ports.
//!
//! A connection opens with a [`Hello`](wire::Hello), and then carries either control calls or one direction of a
//! replication link. The two never share a connection or a thread, so load cannot delay a heartbeat.

mod client;
mod connection;
mod greeting;
mod handshake;
mod wire;

pub use client::Peers;
pub use connection::{Connection, FrameReader, FrameWriter};
pub use greeting::Greeting;
