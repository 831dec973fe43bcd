//! The commands: one table, and a handler for each row. Internal to ringcache.
//!
//! A handler with keys reads borrowed arguments and writes to a [`Reply`](ringcache_base::Reply). It knows nothing of
//! protocols or routing. A command's row is in the same file as its handler, and `catalog.rs` lists the groups of rows.

mod args;
mod catalog;
mod collections;
mod connection;
mod dispatcher;
mod handler;
mod keys;
#[cfg(test)]
mod manual;
mod server;
mod sketches;
mod streams;
mod strings;
#[cfg(feature = "testing")]
pub mod testing;

pub use args::{Words, borrow, number};
pub use catalog::table;
pub use collections::pops::{AWAIT, CANCEL, PUT_BACK};
pub use connection::block::Block;
pub use connection::pubsub::{check_topics, push_message, unsubscribe_moved_channels};
pub use dispatcher::{Attempt, Dispatcher};
pub use handler::{
    Blocking, Configure, DiskSettings, Flags, Handler, KeyedCommand, LocalFn, Merge, NodeInfo, Parts, Route, Scripts,
    Session, SlowLog, Spec, StatsSource, Storage, Sweep, Table, Visitor, Wait, stored_bytes,
};
pub use keys::copies::{COPY_OF, WithCopies};
pub use streams::reads::LAST_ID;
