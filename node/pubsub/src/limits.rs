//! Defines the limits on subscriptions and on queued messages.

/// One connection may have at most this many subscriptions.
pub(crate) const MAX_SUBSCRIPTIONS: usize = 1 << 20;
/// The number of distinct patterns in the cluster is limited, because every message is matched against each of them.
pub(crate) const MAX_PATTERNS: usize = 1 << 14;
pub(crate) const MAX_CHANNEL_BYTES: usize = 64 << 10;
/// A subscription takes roughly this many bytes besides its name.
pub(crate) const SUBSCRIPTION_OVERHEAD_BYTES: usize = 320;

/// Holds the limits that depend on the node's memory.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Limits {
    /// This many bytes may wait for one subscriber or peer, and `queued_bytes` for all together. One message may exceed
    /// either limit.
    pub(crate) mailbox_bytes: usize,
    pub(crate) queued_bytes: usize,
    /// This bounds the memory of all the subscriptions that this node knows of: its own and its peers'.
    pub(crate) subscription_bytes: usize,
}

impl Limits {
    pub(crate) fn new(max_memory: u64) -> Self {
        let eighth = (max_memory / 8) as usize;
        Self {
            mailbox_bytes: eighth.min(32 << 20),
            queued_bytes: (2 * eighth).min(256 << 20),
            subscription_bytes: eighth,
        }
    }
}
