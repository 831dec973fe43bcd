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
//! # Retries
//!
//! Until its deadline, a call is retried whenever it is certain that it did not run. Reads are also retried after a
//! broken connection. A write that may have run is never sent again, and fails with an [`Error`] that says so.

#![warn(missing_docs)]

mod args;
mod client;
mod commands;
mod error;
mod link;
mod options;
mod reply;
mod topology;

pub use bytes::Bytes;
pub use client::Client;
pub use error::{Error, Result};
pub use options::{Ack, ExpireIf, Expiry, SetOptions};
pub use reply::{KeyType, Ttl, Value};

/// Shared with the node, which forwards over the same kind of stream. Not part of the SDK's API.
#[doc(hidden)]
pub mod internal {
    pub use crate::link::{Link, Pending, dial};
}
