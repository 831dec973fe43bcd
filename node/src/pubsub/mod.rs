//! Publish and subscribe, across the cluster.
//!
//! Each node has a [`Hub`], which puts a published message in the [`Mailbox`] of every matching [`Subscriber`].
//!
//! Interest travels, rather than every message. A node with subscribers keeps a [`feed`] from each other node, where it
//! is one more subscriber that stands for several. So a publisher's node knows every receiver without asking, a message
//! crosses the network at most once for each topic, and slots play no part in delivery.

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

use std::sync::Arc;
use std::time::Duration;

use crate::node::Node;

pub(crate) use self::changes::read_change;
pub(crate) use self::hub::Hub;
pub(crate) use self::mailbox::{Closure, Event, MESSAGE_OVERHEAD_BYTES, Mailbox};
pub(crate) use self::subscriber::Subscriber;
pub(crate) use self::topic::{Kind, Topic};

const CHARGE_INTERVAL: Duration = Duration::from_millis(100);

/// Background work, which begins with the first subscription anywhere in the cluster.
pub(crate) async fn run(node: &Arc<Node>) {
    let charge_memory = async {
        node.pubsub.first_subscriber.notified().await;
        let mut charged = 0;
        loop {
            let used = node.pubsub.used_bytes();
            node.replicator.keyspace.budget.adjust(std::mem::replace(&mut charged, used), used);
            tokio::time::sleep(CHARGE_INTERVAL).await;
        }
    };
    tokio::join!(feed::keep_all(node), charge_memory, node.pubsub.publish_flushes());
}
