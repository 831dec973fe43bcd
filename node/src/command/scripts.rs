//! `EVAL` and `SCRIPT`.

use std::sync::Arc;

use bytes::Bytes;

use super::{Error, Result};
use crate::node::Node;

/// Whether this node has the script that a `BY_SHA` command names.
pub(crate) fn is_ready(_: &Node, _args: &[&[u8]]) -> bool {
    false
}

/// Rewrites a `BY_SHA` command to carry its script.
pub(crate) async fn inline(_: &Arc<Node>, _args: &mut Vec<Bytes>) -> Result {
    Err(Error::fixed("NOSCRIPT No matching script. Please use EVAL."))
}
