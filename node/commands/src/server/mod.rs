//! Commands that report on the node and the cluster, or change their settings.

pub(super) mod cluster;
pub(super) mod config;
pub(super) mod diagnosis;
pub(super) mod info;
pub(super) mod introspection;
pub(super) mod saving;
pub(crate) mod sentinel;
