//! Tracks keys by prefix, regardless of what the client has read. The changes of the whole cluster arrive as published
//! messages.

use std::sync::Arc;

use bytes::Bytes;
use ringcache_base::Result;
use ringcache_cluster::Views;
use ringcache_pubsub::{Event, Hub, Subscriber, Topic, TopicKind, read_change};
use tokio_util::task::AbortOnDropHandle;

use crate::observe::Tracker;

/// Subscribes a tracker to the changes under some prefixes. The subscription ends when this is dropped.
pub struct Broadcast {
    pub prefixes: Vec<Bytes>,
    _task: AbortOnDropHandle<()>,
}

impl Broadcast {
    /// Returns once every node knows of the prefixes.
    pub async fn start(
        hub: &Arc<Hub>,
        views: &Arc<Views>,
        tracker: Arc<Tracker>,
        prefixes: Vec<Bytes>,
    ) -> Result<Self> {
        let topics: Vec<Topic> = prefixes.iter().map(|prefix| Topic::new(TopicKind::Changes, prefix)).collect();
        let subscriber = Subscriber::new(hub, None);
        subscriber.check(&topics)?;
        let mut subscriber = subscribe(views, subscriber, &topics).await;
        let (hub, views) = (hub.clone(), views.clone());
        let task = tokio::spawn(async move {
            loop {
                while subscriber.mailbox.ready().await.is_ok() {
                    std::iter::from_fn(|| subscriber.mailbox.pop()).for_each(|event| pass_on(event, &tracker));
                }
                subscriber = subscribe(&views, Subscriber::new(&hub, None), &topics).await;
                tracker.invalidate_all();
            }
        });
        Ok(Self { prefixes, _task: AbortOnDropHandle::new(task) })
    }
}

async fn subscribe(views: &Views, mut subscriber: Subscriber, topics: &[Topic]) -> Subscriber {
    topics.iter().for_each(|topic| subscriber.add(topic));
    subscriber.confirm(views).await;
    subscriber.enable_gap_events();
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
