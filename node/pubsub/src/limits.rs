/// On one connection.
pub(crate) const MAX_SUBSCRIPTIONS: usize = 1 << 20;
/// Every message is matched against each distinct pattern in the cluster.
pub(crate) const MAX_PATTERNS: usize = 1 << 14;
pub(crate) const MAX_CHANNEL_BYTES: usize = 64 << 10;
/// What a subscription costs beyond its name, roughly.
pub(crate) const SUBSCRIPTION_OVERHEAD_BYTES: usize = 320;

/// The bounds that depend on the node's memory.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Limits {
    /// What may wait for one subscriber or peer, and for all together. Either can be passed by one message.
    pub(crate) mailbox_bytes: usize,
    pub(crate) queued_bytes: usize,
    /// The subscriptions that this node knows of: its own and its peers'.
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
