//! Where entries live: cells of size-class pages, named by 32-bit handles.

mod arena;
mod deadlines;
mod entries;
mod header;
mod size_class;

pub(crate) use arena::Handle;
pub use arena::{MAX_SHARD_BYTES, OutOfMemory};
pub(crate) use entries::Entries;
pub use entries::Entry;
