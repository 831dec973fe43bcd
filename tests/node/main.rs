//! What users of a healthy node or cluster see, on real processes.

#[path = "../support/mod.rs"]
mod support;

mod mock;

mod blocking;
mod caching;
mod databases;
mod dev;
mod eviction;
mod fixtures;
mod forming;
mod limits;
mod memory;
mod networks;
mod notifications;
mod pubsub;
mod redis_ports;
mod scripts;
mod sdk;
mod sdk_blocking;
mod sdk_collections;
mod sdk_objects;
mod sdk_retries;
mod sdk_streams;
mod sketches;
mod spread;
mod startup;
mod tls;
mod transactions;
