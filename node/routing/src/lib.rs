//! Takes a parsed command to its reply, by running it here, holding it, redirecting it or forwarding it. The crate is
//! internal to ringcache.
//!
//! The [`Executor`] is the fast path. It runs what this node can serve at once, with no allocation and no waiting.
//! Whatever it leaves goes to the [`Router`].

mod admission;
mod batch;
mod blocked;
mod blocking;
mod clock;
mod confirm;
mod executor;
mod forward;
mod gather;
mod lanes;
mod options;
pub mod pipeline;
mod prefetch;
mod router;
mod scatter;
#[cfg(any(test, feature = "testing"))]
pub mod testing;
#[cfg(test)]
mod tests;

pub use admission::Outcome;
pub use batch::Batch;
pub use executor::Executor;
pub use forward::Forwarder;
pub use options::{Options, check};
pub use prefetch::Prepared;
pub use router::Router;
