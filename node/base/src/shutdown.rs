//! The stages of a node's orderly stop.

use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

/// Tells the parts of a node how far its stop has got. Clones share their state.
#[derive(Clone, Default)]
pub struct Shutdown {
    /// This is cancelled when the node is told to stop, and begins to hand its slots over.
    pub stopping: CancellationToken,
    /// This is cancelled when the handover is done, and connections are to close.
    pub closing: CancellationToken,
    /// Requests that wait for something register here, so that the stop lets them finish.
    pub requests: TaskTracker,
}
