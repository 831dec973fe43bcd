//! Keys, values, expiry and eviction. Internal to ringcache: nothing here is a stable API.
//!
//! A [`Shard`] is single-threaded and has no sockets and no clock. Time is an argument, in Unix milliseconds, and
//! every effect on the data goes to the shard's [`ChangeSink`].
//!
//! To follow a read, start at [`Shard::get`]. It finds the key's handle in `table`, reads the entry from `memory`, and
//! tells the eviction `policy` of the use. Every type of value is a variant of [`Kind`].

mod allocation;
mod change;
mod codec;
mod collection;
mod database;
mod entry;
mod export;
mod heap_value;
mod key;
mod kind;
mod malformed;
mod memory;
mod policy;
mod retention;
mod shadow;
mod shard;
pub mod sketch;
mod stats;
pub mod stream;
mod table;
mod tags;

pub use change::{Cause, Change, ChangeSink};
pub use codec::MAX_VALUE_BYTES;
pub use collection::{Collection, Element, ElementId, Elements, integer};
pub use database::{DATABASES, DatabaseSet, SPREADABLE_DATABASES, can_hold, databases_in, home_slot};
pub use entry::{Entry, ReplayCursor};
pub use export::Export;
pub use key::{Key, KeyHasher};
pub use kind::Kind;
pub use malformed::Malformed;
pub use memory::{MAX_SHARD_BYTES, OutOfMemory};
pub use policy::Eviction;
pub use retention::{PrefixRules, Renewal, Retention, WriteOptions};
pub use shadow::{MIN_Z_SCORE, RecordedRequest, Simulation, Standing, Standings, z_score};
pub use shard::{Access, Detached, Editor, KeyCount, Shard, ShardConfig, StreamEditor};
pub use stats::Stats;
pub use tags::{TAG_BYTES, Tag, tag_named};
