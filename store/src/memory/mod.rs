//! Where entries live: cells of size-class pages, named by 32-bit handles.

mod arena;
mod deadlines;
mod entries;
mod header;
mod repacking;
mod size_class;
mod spills;

pub(crate) use arena::Handle;
pub use arena::{MAX_SHARD_BYTES, OutOfMemory};
pub(crate) use entries::{Content, Entries};
