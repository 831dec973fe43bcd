//! The streams on which this node tells each peer what its clients want, and gets the messages published there.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use hashbrown::HashSet;
use ringcache_base::limits::MAX_REQUEST_BYTES;
use ringcache_client::internal::Dialer;
use ringcache_cluster::{Incarnation, Settings, View};
use ringcache_proto::v1::feed_request::Count;
use ringcache_proto::v1::relay_client::RelayClient;
use ringcache_proto::v1::{FeedRequest, SubscribeResponse, subscription_event};
use tokio::sync::mpsc;
use tonic::{Status, Streaming};

use super::{Hub, Kind, Topic};
use crate::node::Node;

const FIRST_RETRY: Duration = Duration::from_millis(5);

/// Keeps a feed from every other member, from this node's first subscription on.
pub(super) async fn keep_all(node: &Arc<Node>) {
    let (hub, mut kept) = (&node.pubsub, HashSet::<Incarnation>::new());
    let first_change = hub.interest.changed.notified();
    if hub.interest.last_change() == 0 {
        first_change.await;
    }
    let mut views = node.view_changes.subscribe();
    loop {
        if let Some(view) = node.view() {
            kept.retain(|peer| view.map.members.contains_key(peer));
            for &peer in view.map.members.keys().filter(|&&peer| peer != view.me && kept.insert(peer)) {
                tokio::spawn(keep(node.clone(), peer));
            }
        }
        let _ = views.changed().await;
    }
}

/// Keeps a feed from the peer whenever it is up, until it has left the map.
async fn keep(node: Arc<Node>, peer: Incarnation) {
    let (hub, mut retry) = (&node.pubsub, FIRST_RETRY);
    loop {
        let view = node.await_view(|view| view.map.is_up(peer) || !view.map.members.contains_key(&peer)).await;
        if !view.map.is_up(peer) {
            return hub.interest.forget(peer);
        }
        let is_down = tokio::select! {
            Err(status) = exchange(&node.access.dialer, hub, &view, peer) => {
                tracing::debug!(peer = peer.0, reason = status.message(), "a feed of messages failed");
                false
            }
            _ = node.await_view(|view| !view.map.is_up(peer)) => true,
        };
        let was_open = hub.interest.close(peer);
        if was_open || is_down {
            hub.report_gap();
            retry = FIRST_RETRY;
        }
        tokio::time::sleep(retry).await;
        retry = (retry * 2).min(Duration::from_millis(node.settings(Settings::heartbeat_ms)));
    }
}

async fn exchange(dialer: &Dialer, hub: &Hub, view: &View, peer: Incarnation) -> Result<Infallible, Status> {
    let profile = &view.map.member(peer).profile;
    let channel = dialer.dial(&profile.addresses.grpc()).await.map_err(Status::unavailable)?;
    let (requests, mut outbox) = mpsc::channel(1);
    let _ = requests.try_send(FeedRequest { from: view.me.0, to: profile.nonce, ..Default::default() });
    let mut client = RelayClient::new(channel).max_decoding_message_size(2 * MAX_REQUEST_BYTES);
    let responses = client.feed(futures_util::stream::poll_fn(move |context| outbox.poll_recv(context))).await?;
    hub.interest.open(peer, || hub.registry.read().local_topics().collect());
    tokio::select! {
        result = announce(hub, peer, requests) => result,
        result = receive(hub, peer, responses.into_inner()) => result,
    }
}

async fn announce(hub: &Hub, peer: Incarnation, requests: mpsc::Sender<FeedRequest>) -> Result<Infallible, Status> {
    loop {
        let room = requests.reserve().await.map_err(|_| Status::unavailable("the peer stopped reading"))?;
        let changed = hub.interest.changed.notified();
        let next = hub.interest.take(peer).ok_or_else(|| Status::resource_exhausted("the peer fell behind"))?;
        let count = |topic: Topic| {
            let registry = hub.registry.read();
            let clients = registry.topics(topic.kind).get(&topic.name).map_or(0, |audience| audience.clients.len());
            Count { topic: Some(topic.into()), subscribers: clients as u32 }
        };
        let counts: Vec<Count> = next.topics.into_iter().map(count).collect();
        room.send(FeedRequest { counts, id: next.completes.unwrap_or(0), ..Default::default() });
        if next.completes.is_some() {
            changed.await;
        }
    }
}

async fn receive(
    hub: &Hub,
    peer: Incarnation,
    mut responses: Streaming<SubscribeResponse>,
) -> Result<Infallible, Status> {
    use subscription_event::Kind::{Confirmation, Message, Missed};
    while let Some(response) = responses.message().await? {
        for event in response.events {
            match event.kind {
                Some(Message(message)) => {
                    let topic = message.topic.unwrap_or_default();
                    if let Ok(kind) = Kind::try_from(topic.kind) {
                        hub.relay(kind, &topic.name, &message.channel, &message.payload);
                    }
                }
                Some(Confirmation(confirmation)) if hub.interest.confirm(peer, confirmation.id) => hub.report_gap(),
                Some(Missed(_)) => hub.report_gap(),
                _ => {}
            }
        }
        // Lets the subscribers send these before more are queued.
        tokio::task::yield_now().await;
    }
    Err(Status::unavailable("the peer ended the stream"))
}
