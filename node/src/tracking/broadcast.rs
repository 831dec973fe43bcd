//! Tracking by prefix, whatever the client has read. The changes of the whole cluster arrive as published messages.

use std::sync::Arc;

use bytes::Bytes;
use ringcache_base::Result;
use tokio_util::task::AbortOnDropHandle;

use super::Tracker;
use crate::node::Node;
use crate::pubsub::{Event, Kind, Subscriber, Topic, read_change};

/// Dropping it ends the subscription.
pub(crate) struct Broadcast {
    pub(crate) prefixes: Vec<Bytes>,
    _task: AbortOnDropHandle<()>,
}

impl Broadcast {
    /// Returns once every node knows of the prefixes.
    pub(crate) async fn start(node: &Arc<Node>, tracker: Arc<Tracker>, prefixes: Vec<Bytes>) -> Result<Self> {
        let topics: Vec<Topic> = prefixes.iter().map(|prefix| Topic::new(Kind::Changes, prefix)).collect();
        let subscriber = Subscriber::new(&node.pubsub, None);
        subscriber.check(&topics)?;
        let (mut subscriber, node) = (subscribe(node, subscriber, &topics).await, node.clone());
        let task = tokio::spawn(async move {
            loop {
                while subscriber.mailbox.ready().await.is_ok() {
                    std::iter::from_fn(|| subscriber.mailbox.pop()).for_each(|event| pass_on(event, &tracker));
                }
                subscriber = subscribe(&node, Subscriber::new(&node.pubsub, None), &topics).await;
                tracker.invalidate_all();
            }
        });
        Ok(Self { prefixes, _task: AbortOnDropHandle::new(task) })
    }
}

async fn subscribe(node: &Node, mut subscriber: Subscriber, topics: &[Topic]) -> Subscriber {
    topics.iter().for_each(|topic| subscriber.add(topic));
    subscriber.confirm(node).await;
    subscriber.hear_of_gaps();
    subscriber
}

fn pass_on(event: Event, tracker: &Tracker) {
    if let Event::Message(_, message) = event
        && let Some((db, origin)) = read_change(&message.payload)
    {
        tracker.invalidate(db, &message.channel, origin);
    } else {
        tracker.invalidate_all();
    }
}
