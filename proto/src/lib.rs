//! The gRPC protocol of ringcache, and what a client needs to route by it.
//!
//! Most programs want `ringcache-client` instead.
//!
//! Messages in [`v1`] gain fields over time, as protobuf allows. Build them with `..Default::default()`.

/// Not part of this crate's API.
#[doc(hidden)]
pub mod size;
mod slot;
mod slot_map;
/// Not part of this crate's API.
#[doc(hidden)]
pub mod text;
mod value;

pub use slot::{SLOT_COUNT, slot_of};
pub use slot_map::{InvalidSlotMap, SlotMap};

/// The messages, clients and servers generated from the `ringcache.v1` package.
///
/// The `Relay` service is for nodes alone, and may change in any release.
#[allow(clippy::doc_overindented_list_items, clippy::doc_lazy_continuation)]
pub mod v1 {
    tonic::include_proto!("ringcache.v1");

    /// The package's encoded `FileDescriptorSet`, for gRPC reflection.
    pub const FILE_DESCRIPTOR_SET: &[u8] = tonic::include_file_descriptor_set!("descriptors");
}
