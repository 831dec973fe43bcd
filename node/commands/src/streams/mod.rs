//! Streams and their consumer groups.

pub(crate) mod adding;
pub(crate) mod claims;
pub(crate) mod deleting;
mod delivery;
pub(crate) mod groups;
mod ids;
pub(crate) mod info;
mod lookup;
pub(crate) mod pending;
pub(crate) mod ranges;
pub(crate) mod reads;
mod replies;
