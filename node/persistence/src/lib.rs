//! Keys on disk: snapshots, and a log of changes. Internal to ringcache. `docs/persistence.md` has the rules.
//!
//! The shards' [journals](ringcache_engine::Journal) make the records. This crate has the files and the threads.

mod compaction;
mod directory;
mod file;
mod load;
mod log;
mod options;
mod service;
mod snapshot;
mod space;
mod state;

pub use load::fuzz_load;
pub use options::{Fsync, Mode, PersistenceOptions};
pub use state::Persistence;
