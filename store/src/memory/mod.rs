//! The memory that entries live in. Each entry has a cell in a page of one size class, and a 32-bit handle to it.

mod arena;
mod buffer;
mod deadlines;
mod entries;
mod header;
mod repacking;
mod size_class;
mod spills;

pub(crate) use arena::Handle;
pub use arena::{MAX_SHARD_BYTES, OutOfMemory};
pub(crate) use entries::{Content, Entries};
