//! Implements publish and subscribe across the cluster. Internal to ringcache. Nothing here does I/O.
//!
//! Each node has a [`Hub`], which puts a published message in the [`Mailbox`] of every matching [`Subscriber`].
//!
//! Subscriptions travel, rather than every message. A node with subscribers keeps a *feed* from each other node, where
//! it is one more subscriber that stands for several. So a publisher's node knows every receiver without asking, a
//! message crosses the network at most once for each topic, and slots play no part in delivery.

mod changes;
mod commands;
mod feed;
mod hub;
mod interest;
mod limits;
mod mailbox;
mod registry;
mod subscriber;
#[cfg(test)]
mod tests;
mod topic;

pub use changes::{Origin, read_change};
pub use feed::Feed;
pub use hub::Hub;
pub use mailbox::{CloseReason, Event, MESSAGE_OVERHEAD_BYTES, Mailbox, Message};
pub use subscriber::Subscriber;
pub use topic::{Topic, TopicKind};
