//! Streams, their consumer groups, and the consumers of a group.

mod consumer;
mod entry;
mod group;
mod stream;

pub use consumer::Consumer;
pub use entry::{PendingEntry, StreamEntry, StreamId};
pub use group::Group;
pub use stream::{Stream, Trim};
