//! The Rust SDK for ringcache.
//!
//! ```no_run
//! use std::time::Duration;
//! use ringcache_client::Client;
//!
//! # async fn example() -> Result<(), ringcache_client::Error> {
//! let cache = Client::connect(["127.0.0.1:7400"]).await?;
//! cache.set_ex("user:42", "Ada", Duration::from_secs(60)).await?;
//! assert_eq!(cache.get("user:42").await?.unwrap(), "Ada");
//! # Ok(())
//! # }
//! ```
//!
//! Make one [`Client`] and clone it freely. It sends each key to the node that leads it, and calls made at the same
//! time travel in one batch.
//!
//! # Collections
//!
//! Strings and whole keys are methods of the client. Every other type has a handle, which costs no request to make:
//! [`Hash`](struct@Hash), [`List`], [`Set`], [`SortedSet`], [`HyperLogLog`], [`BloomFilter`] and [`CountMin`]. A missing
//! key reads as an empty collection, and a collection goes with its last element. Keys that one call combines must
//! share a slot, which a `{tag}` ensures.
//!
//! The first four give a single element a TTL by the methods that the client has for keys: `expire`, `expire_if`,
//! `persist`, `ttl` and `expire_time`. A method that ends in `_ex` writes and sets the TTL in one step.
//!
//! An [`Object`] is any serde value, with parts that are read, written and given a TTL by path. A [`Script`] runs Lua
//! on a node.
//!
//! # Retries
//!
//! Until its deadline, a call is retried whenever it is certain that it did not run. Reads are also retried after a
//! broken connection. A write that may have run is never sent again, and fails with an [`Error`] that says so.
//!
//! # Waiting
//!
//! A method that ends in `_timeout` waits that long for an element, and then returns `None`. `Duration::MAX` waits for
//! ever. The call's deadline is that time plus the client's timeout, and other calls are not held up.
//!
//! The wait follows its slot through a move or a failover, and dropping the future ends it. An element that is popped
//! just as the future is dropped or the node dies reaches nobody; [`List::move_to_timeout`] keeps it in a second list.

#![warn(missing_docs)]

mod args;
mod blocking;
mod call;
mod client;
mod collections;
mod commands;
mod decode;
mod error;
mod link;
mod object;
mod options;
mod pubsub;
mod ranges;
mod reply;
mod scan;
mod script;
mod topology;

pub use bytes::Bytes;
pub use client::Client;
pub use collections::{BloomFilter, CountMin, End, Hash, HyperLogLog, List, ScoreIf, Set, SortedSet};
pub use commands::Renewal;
pub use error::{Error, Result};
pub use object::Object;
pub use options::{Ack, ExpireIf, Expiry, SetOptions};
pub use pubsub::{Message, Missed, Subscription, Topic};
pub use reply::{KeyType, Ttl, Value};
pub use script::{Script, ScriptCall};

/// Shared with the node, which forwards over the same kind of stream. Not part of the SDK's API.
#[doc(hidden)]
pub mod internal {
    pub use crate::link::{Link, Pending, dial};
}
