//! The Rust SDK for ringcache.
//!
//! ```
//! use std::time::Duration;
//!
//! # async fn name_from_database(_: u64) -> std::io::Result<String> { Ok("Ada".into()) }
//! # ringcache_testbed::run_at(async |address| {
//! let cache = ringcache_client::Client::connect([address]).await?;
//! cache.set_ex("greeting", "hello", Duration::from_secs(60)).await?;
//! assert_eq!(cache.get("greeting").await?.unwrap(), "hello");
//!
//! let name = cache.get_or_load("name:42", Duration::from_secs(60), || name_from_database(42)).await?;
//! assert_eq!(name, "Ada");
//! # Ok(()) });
//! ```
//!
//! Make one [`Client`] and clone it freely. It sends each key to the node that leads it, and calls made at the same
//! time travel in one batch.
//!
//! | To | Use |
//! |---|---|
//! | Load what is missing, without a stampede | [`Client::get_or_load`], with [`CacheOptions`] |
//! | Put the cache in front of a database | [`Client::over`], with a [`Source`] |
//! | Put it in front of a tower service | [`CacheLayer`] |
//! | Delete by tag or prefix, or hear of changes | [`Client::invalidate_tag`], [`Client::invalidations`] |
//! | Compress or encrypt | [`Codec`] |
//! | Log in, or use TLS | [`ConnectOptions`] |
//! | Share jobs among workers | [`Stream`], with a [`Group`] and its [`Consumer`]s |
//! | Exclude other processes | [`Lock`] |
//!
//! # The local cache
//!
//! A key that `get` or `get_or_load` reads four times in a second is copied into the process, and its node says when it
//! changes. A client always reads its own writes. Another's arrive within about a round trip, and whatever fails, a copy
//! is never past its TTL, nor by default more than a second stale. See
//! [`ConnectOptions`] and [`Client::with_local_reads`].
//!
//! # Refreshing
//!
//! With [`CacheOptions`] that ask for it, a value is refreshed while it is still being returned. [`Cached::get`] and
//! [`CacheLayer`] do that in the background. The loader of `get_or_load` may borrow, so there the one caller that is to
//! refresh waits for its own loader, while all the others get the old value.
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
mod breaker;
mod cache_options;
mod call;
mod client;
mod codec;
mod collections;
mod commands;
mod connect;
mod counters;
mod decode;
mod dial;
mod error;
mod execute;
mod flights;
mod invalidation;
mod layer;
mod link;
mod load;
mod local;
mod lock;
mod object;
mod options;
mod pubsub;
mod ranges;
mod reads;
mod renewal;
mod reply;
mod resolver;
mod scan;
mod script;
mod source;
mod stats;
mod streams;
mod topology;
mod trust;
mod values;

pub use bytes::Bytes;
pub use cache_options::CacheOptions;
pub use client::Client;
pub use codec::Codec;
pub use collections::{BloomFilter, CountMin, End, Hash, HyperLogLog, List, ScoreIf, Set, SortedSet};
pub use connect::ConnectOptions;
pub use dial::Tls;
pub use error::{Error, Result};
pub use invalidation::{Invalidation, Invalidations};
pub use layer::{CacheLayer, CacheService};
pub use lock::{Lock, LockGuard};
pub use object::Object;
pub use options::{Ack, ExpireIf, Expiry, SetOptions};
pub use pubsub::{Message, Missed, Subscription, Topic};
pub use renewal::Renewal;
pub use reply::{KeyType, Ttl, Value};
pub use script::{Script, ScriptCall};
pub use source::{Cached, Source, WritableSource, WriteBehind, WriteError};
pub use stats::{LevelStats, Stats};
pub use streams::{Consumer, Group, PendingEntry, Stream, StreamEntry, StreamId, Trim};

/// Shared with the node, which forwards over the same kind of stream. Not part of the SDK's API.
#[doc(hidden)]
pub mod internal {
    pub use crate::connect::checked_address;
    pub use crate::dial::{Channel, Dialer, is_denied};
    pub use crate::link::{Link, Listener, Pending};
    pub use crate::resolver::{connect, host_of};
    pub use crate::trust::{Authorities, crypto_provider};

    /// How a client with these options connects.
    pub fn dialer_of(options: &crate::ConnectOptions) -> Dialer {
        options.dialer()
    }
}
