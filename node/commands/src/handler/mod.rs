//! What a command is: its row in the table, and what its handler is given. Nothing here knows any one command.
//!
//! These types refer to each other, since a script is a command that looks up and runs other commands.

mod backends;
mod blocking;
mod call;
mod context;
mod flags;
mod merge;
mod nested;
mod parts;
mod quotas;
pub(crate) mod rows;
mod sampling;
mod scripts;
mod session;
mod slow_log;
mod spec;
mod table;
mod transcript;
mod unsupported;

pub use backends::{Configure, Route, StatsSource, Storage};
pub use blocking::{Blocking, Wait};
pub(crate) use call::{Call, Editor, RoomRequest, check_collection_key};
pub use call::{KeyedCommand, stored_bytes};
pub(crate) use context::{Context, Request};
pub use context::{Sweep, Visitor};
pub use flags::Flags;
pub use merge::Merge;
pub use parts::{DiskSettings, NodeInfo, Parts};
pub(crate) use scripts::NO_SCRIPT;
pub use scripts::Scripts;
pub use session::Session;
pub(crate) use session::{QueuedCommand, Tracking, TrackingMode, Transaction, WatchedKey};
pub(crate) use slow_log::SlowCommand;
pub use slow_log::SlowLog;
pub(crate) use spec::{Group, KeyedFn};
pub use spec::{Handler, LocalFn, Spec};
pub(crate) use table::Family;
pub use table::Table;
pub(crate) use transcript::Sender;
#[cfg(test)]
pub(crate) use unsupported::UNSUPPORTED;
