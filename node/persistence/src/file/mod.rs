//! Reads and writes the file of a snapshot or a log. This is a stored format: integers are little-endian, and checks
//! are xxh3.
//!
//! ```text
//! file   = header (block index)* [seal seal]      a snapshot is always sealed, and a log if it was closed in good order
//! header = "ringkeys" version:u64 node_id:u64 generation:u64 hash_seed:u64 check:u64
//! block  = length:u32 lane:u32 records_check:u64 check:u64 records
//! index  = a block of lane 2^32 - 2, which says which slots each part of the file has
//! seal   = an index of lane 2^32 - 1
//! ```
//!
//! A block has whole commands of one shard, which is called its *lane*. A block's `check` also covers its place in its
//! file, so no value that a client stores can pass for a block. Version 1 has no indexes, and one seal without records.

mod format;
mod index;
mod reader;
#[cfg(test)]
mod tests;
mod writer;

pub(crate) use self::format::Header;
pub(crate) use self::reader::{Block, Damage, Next, ReadError, Reader};
pub(crate) use self::writer::Writer;
