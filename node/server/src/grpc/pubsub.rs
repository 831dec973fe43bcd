//! Implements the `PubSub` service for clients, and the `Relay` service, its counterpart for other nodes.
//!
//! A task reads a stream's requests and owns its subscriber, while the response stream only empties the mailbox. So
//! the subscriptions of a caller that has stopped reading can still be ended.

use std::sync::Arc;

use ringcache_access::Caller;
use ringcache_base::{Error, Result};
use ringcache_cluster::{Incarnation, Views};
use ringcache_commands::check_topics;
use ringcache_proto::v1::subscription_event::{self, Confirmation, Message, Missed};
use ringcache_proto::v1::{self, FeedRequest, SubscribeRequest, SubscribeResponse, pub_sub_server, relay_server};
use ringcache_pubsub::{CloseReason, Event, Hub, Mailbox, Subscriber, Topic, TopicKind};
use ringcache_telemetry::Counters;
use tokio_util::sync::CancellationToken;
use tonic::codegen::BoxStream;
use tonic::{Request, Response, Status, Streaming};

use super::Answer;
use super::gate::caller_of;
use crate::readiness::Readiness;

/// A response takes no more events once it is this large.
const RESPONSE_BYTES: usize = 128 << 10;

#[derive(Clone)]
pub(crate) struct PubSubService {
    pub(crate) hub: Arc<Hub>,
    pub(crate) views: Arc<Views>,
    pub(crate) counters: Arc<Counters>,
    pub(crate) readiness: Arc<Readiness>,
    pub(crate) closing: CancellationToken,
    /// A peer addresses this process by this number, which tells it from an earlier process at the same address.
    pub(crate) nonce: u64,
}

#[tonic::async_trait]
impl pub_sub_server::PubSub for PubSubService {
    async fn publish(&self, request: Request<v1::PublishRequest>) -> Answer<v1::PublishResponse> {
        let (caller, limits) = (caller_of(&request), self.views.limits());
        let v1::PublishRequest { channel, payload, sharded } = request.into_inner();
        let hub = &self.hub;
        caller.check_name(&channel, true).map_err(|error| Status::permission_denied(error.message))?;
        if channel.len().max(payload.len()) > limits.value_bytes {
            return Err(Status::invalid_argument(Error::value_too_large(limits).message));
        }
        self.counters.count_command();
        let receivers =
            hub.publish_as(if sharded { TopicKind::Sharded } else { TopicKind::Channel }, &channel, &payload);
        Ok(Response::new(v1::PublishResponse { receivers }))
    }

    async fn subscribe(&self, request: Request<Streaming<SubscribeRequest>>) -> Answer<BoxStream<SubscribeResponse>> {
        self.readiness.check().map_err(|reason| Status::unavailable(format!("this node is {reason}")))?;
        let mut subscriber = Subscriber::new(&self.hub, None);
        let mailbox = subscriber.mailbox.clone();
        let responses = responses(&subscriber, &self.closing);
        let service = self.clone();
        tokio::spawn(async move {
            let _open = service.counters.open_connection();
            tokio::select! {
                Err(_) = serve_client(&service, caller_of(&request), &mut subscriber, request.into_inner()) => {}
                _ = service.readiness.is_ready.wait_for(|&is_ready| !is_ready) => {}
                _ = mailbox.closed() => {}
            }
        });
        Ok(Response::new(responses))
    }
}

#[tonic::async_trait]
impl relay_server::Relay for PubSubService {
    async fn feed(&self, request: Request<Streaming<FeedRequest>>) -> Answer<BoxStream<SubscribeResponse>> {
        let mut requests = request.into_inner();
        let hello = requests.message().await?.filter(|hello| hello.to == self.nonce);
        let peer = Incarnation(hello.ok_or_else(|| Status::unavailable("another process has this address now"))?.from);
        let mut subscriber = Subscriber::new(&self.hub, Some(peer));
        let mailbox = subscriber.mailbox.clone();
        let responses = responses(&subscriber, &self.closing);
        let service = self.clone();
        tokio::spawn(async move {
            tokio::select! {
                result = serve_peer(&service.hub, &mut subscriber, requests) => if let Err(error) = result {
                    tracing::warn!(peer = peer.0, "cannot take a node's subscriptions: {}", error.message);
                },
                // A map from before the peer joined says nothing about it.
                _ = service.views.wait_for(|view| view.map.version >= peer.0 && !view.map.is_up(peer)) => {}
                why = mailbox.closed() => if why == CloseReason::TooSlow {
                    tracing::warn!(peer = peer.0, "dropped the messages for a node that fell too far behind");
                },
            }
        });
        Ok(Response::new(responses))
    }
}

async fn serve_client(
    service: &PubSubService,
    caller: Caller,
    subscriber: &mut Subscriber,
    mut requests: Streaming<SubscribeRequest>,
) -> Result<(), Status> {
    while let Some(SubscribeRequest { add, remove, id }) = requests.message().await? {
        service.counters.count_command();
        let refusal = change_subscriptions(&caller, subscriber, add, remove).err();
        subscriber.confirm(&service.views).await;
        subscriber.enable_gap_events();
        subscriber.mailbox.push(Event::Confirmed(id, refusal));
    }
    Ok(())
}

fn change_subscriptions(
    caller: &Caller,
    subscriber: &mut Subscriber,
    add: Vec<v1::Topic>,
    remove: Vec<v1::Topic>,
) -> Result {
    let parse = |topics: Vec<v1::Topic>| topics.into_iter().map(Topic::try_from).collect::<Result<Vec<Topic>>>();
    let (add, remove) = (parse(add)?, parse(remove)?);
    check_topics(caller, &add)?;
    subscriber.check(&add)?;
    add.iter().for_each(|topic| subscriber.add(topic));
    remove.iter().for_each(|topic| subscriber.remove(topic));
    Ok(())
}

async fn serve_peer(hub: &Hub, subscriber: &mut Subscriber, mut requests: Streaming<FeedRequest>) -> Result {
    let mut is_first = true;
    while let Ok(Some(FeedRequest { counts, id, .. })) = requests.message().await {
        for count in counts {
            let topic = Topic::try_from(count.topic.unwrap_or_default())?;
            if count.subscribers > 0 {
                subscriber.check(std::slice::from_ref(&topic))?;
            }
            subscriber.set(&topic, count.subscribers);
        }
        if id > 0 {
            if std::mem::take(&mut is_first) && (hub.has_published() || hub.wants_changes()) {
                subscriber.mailbox.push(Event::Missed);
            }
            subscriber.mailbox.push(Event::Confirmed(id, None));
        }
    }
    Ok(())
}

/// This is the reading end of a mailbox. Dropping it, as happens when the caller goes away, closes the mailbox.
struct Reader(Arc<Mailbox>);

impl Drop for Reader {
    fn drop(&mut self) {
        self.0.close(CloseReason::Ended);
    }
}

fn responses(subscriber: &Subscriber, closing: &CancellationToken) -> BoxStream<SubscribeResponse> {
    let state = (Reader(subscriber.mailbox.clone()), closing.child_token());
    Box::pin(futures_util::stream::try_unfold(state, |(reader, closing)| async move {
        let ready = tokio::select! {
            biased;
            ready = reader.0.ready() => ready,
            () = closing.cancelled() => Err(CloseReason::Ended),
        };
        match ready {
            Ok(()) => Ok(Some((next_response(&reader.0), (reader, closing)))),
            Err(why @ CloseReason::TooSlow) => Err(Status::resource_exhausted(why.to_string())),
            Err(why @ CloseReason::Ended) => Err(Status::unavailable(why.to_string())),
        }
    }))
}

fn next_response(mailbox: &Mailbox) -> SubscribeResponse {
    let (mut events, mut bytes) = (Vec::new(), 0);
    while bytes < RESPONSE_BYTES
        && let Some(event) = mailbox.pop()
    {
        bytes += event.bytes();
        let kind = match event {
            Event::Message(topic, message) => subscription_event::Kind::Message(Message {
                topic: Some(topic.into()),
                channel: message.channel.clone(),
                payload: message.payload.clone(),
            }),
            Event::Confirmed(id, refusal) => {
                let refusal = refusal.map(|error| error.message.into_owned()).unwrap_or_default();
                subscription_event::Kind::Confirmation(Confirmation { id, refusal })
            }
            Event::Missed => subscription_event::Kind::Missed(Missed {}),
        };
        events.push(v1::SubscriptionEvent { kind: Some(kind) });
    }
    SubscribeResponse { events }
}
