use std::fmt;
use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::{Stream, StreamExt};
use hashbrown::HashSet;
use ringcache_proto::v1::SubscribeRequest;
use ringcache_proto::v1::subscription_event::{Confirmation, Kind};
use tokio::time::timeout;

use super::call::{self, Call};
use super::inbox::Inbox;
use super::{Message, Missed, Topic};
use crate::{Client, Error, Result};

const FIRST_BACKOFF: Duration = Duration::from_millis(5);
const MAX_BACKOFF: Duration = Duration::from_millis(500);

/// The messages on some topics, from [`Client::subscribe`]. Dropping it unsubscribes.
///
/// It is a [`Stream`] that never ends: if its node fails, it moves to another and yields [`Missed`]. It has no task of
/// its own, so keep reading it. Unread messages wait on the node, which drops them past a limit.
#[must_use]
pub struct Subscription {
    client: Client,
    topics: HashSet<Topic>,
    inbox: Inbox,
    state: State,
    backoff: Duration,
    /// Why the last call failed.
    obstacle: String,
    last_id: u64,
    /// The node's answer to the latest request that has one.
    answer: Confirmation,
    /// The node has confirmed the call's first request, which names every topic.
    is_open: bool,
    was_ever_open: bool,
}

enum State {
    Calling(BoxFuture<'static, Result<Call, String>>),
    Connected(Call),
}

/// Takes back topics that were not confirmed. One that a node refuses would fail every later reconnection.
struct Adding<'a> {
    subscription: &'a mut Subscription,
    unconfirmed: Vec<Topic>,
}

impl Drop for Adding<'_> {
    fn drop(&mut self) {
        self.subscription.remove(self.unconfirmed.drain(..));
    }
}

impl Subscription {
    pub(super) fn new(client: Client) -> Self {
        Self {
            state: State::Calling(Box::pin(call::open(client.clone(), Duration::ZERO))),
            client,
            topics: HashSet::new(),
            inbox: Inbox::default(),
            backoff: FIRST_BACKOFF,
            obstacle: "no node has answered".into(),
            last_id: 0,
            answer: Confirmation::default(),
            is_open: false,
            was_ever_open: false,
        }
    }

    /// Waits for the next message. Nothing is lost if the wait is cancelled.
    pub async fn recv(&mut self) -> Result<Message, Missed> {
        poll_fn(|context| self.poll_recv(context)).await
    }

    /// Subscribes to more topics. Whatever is published on them after this returns arrives. On an error, or if the call
    /// is cancelled, none is added.
    pub async fn add(&mut self, topics: impl IntoIterator<Item = impl Into<Topic>>) -> Result<()> {
        let new: Vec<Topic> =
            topics.into_iter().map(Into::into).filter(|topic| self.topics.insert(topic.clone())).collect();
        let id = self.send(SubscribeRequest { add: new.iter().map(Topic::to_wire).collect(), ..Default::default() });
        let mut adding = Adding { subscription: self, unconfirmed: new };
        adding.subscription.await_answer(id).await.map(|()| adding.unconfirmed.clear())
    }

    async fn await_answer(&mut self, id: u64) -> Result<()> {
        let patience = self.client.timeout;
        let answered = poll_fn(|context| {
            while self.answer.id < id {
                ready!(self.poll_progress(context));
            }
            Poll::Ready(())
        });
        match timeout(patience, answered).await {
            Ok(()) if self.answer.refusal.is_empty() => Ok(()),
            Ok(()) => Err(Error::Rejected(self.answer.refusal.clone())),
            Err(_) if matches!(self.state, State::Calling(_)) => Err(Error::Unavailable(self.obstacle.clone())),
            Err(_) => Err(Error::Timeout),
        }
    }

    /// Unsubscribes from some topics, and discards their unread messages.
    pub fn remove(&mut self, topics: impl IntoIterator<Item = impl Into<Topic>>) {
        let held = topics.into_iter().filter_map(|topic| self.topics.take(&topic.into()));
        let remove: Vec<_> = held.map(|topic| topic.to_wire()).collect();
        if !remove.is_empty() {
            self.send(SubscribeRequest { remove, ..Default::default() });
        }
    }

    /// The topics that it is subscribed to, in no order.
    pub fn topics(&self) -> impl Iterator<Item = &Topic> {
        self.topics.iter()
    }

    /// Returns the request's id. Without a call, the next call's first request stands in for it.
    fn send(&mut self, request: SubscribeRequest) -> u64 {
        self.last_id += 1;
        if let State::Connected(call) = &self.state {
            let _ = call.requests.send(SubscribeRequest { id: self.last_id, ..request });
        }
        self.last_id
    }

    fn poll_recv(&mut self, context: &mut Context<'_>) -> Poll<Result<Message, Missed>> {
        loop {
            match self.inbox.pop() {
                Some(Ok(message)) if !self.topics.contains(&message.topic) => {}
                Some(item) => return Poll::Ready(item),
                None => ready!(self.poll_progress(context)),
            }
        }
    }

    /// Takes one step: opens a call, or takes in one response.
    fn poll_progress(&mut self, context: &mut Context<'_>) -> Poll<()> {
        let step = match &mut self.state {
            State::Calling(opening) => ready!(opening.as_mut().poll(context)).map(|call| {
                self.state = State::Connected(call);
                self.send(SubscribeRequest {
                    add: self.topics.iter().map(Topic::to_wire).collect(),
                    ..Default::default()
                });
            }),
            State::Connected(call) => match ready!(call.responses.poll_next_unpin(context)) {
                Some(Ok(response)) => {
                    response.events.into_iter().flat_map(|event| event.kind).try_for_each(|event| self.on_event(event))
                }
                Some(Err(status)) => Err(status.message().into()),
                None => Err("the node ended the subscription".into()),
            },
        };
        if let Err(obstacle) = step {
            tracing::debug!(obstacle, "a subscription is looking for another node");
            self.state = State::Calling(Box::pin(call::open(self.client.clone(), self.backoff)));
            self.is_open = false;
            (self.backoff, self.obstacle) = ((2 * self.backoff).min(MAX_BACKOFF), obstacle);
        }
        Poll::Ready(())
    }

    fn on_event(&mut self, event: Kind) -> Result<(), String> {
        match event {
            Kind::Confirmation(answer) => {
                self.answer = answer;
                if !self.is_open {
                    return self.finish_resuming();
                }
            }
            // The gap ends with the confirmation, so that the reader learns of it before anything that follows it.
            _ if !self.is_open => {}
            Kind::Message(message) => self.inbox.push(Ok(Message::from_wire(message))),
            Kind::Missed(_) => self.inbox.push(Err(Missed)),
            _ => {}
        }
        Ok(())
    }

    fn finish_resuming(&mut self) -> Result<(), String> {
        if !self.answer.refusal.is_empty() {
            return Err(self.answer.refusal.clone());
        }
        if self.was_ever_open {
            self.inbox.push(Err(Missed));
        }
        (self.is_open, self.was_ever_open, self.backoff) = (true, true, FIRST_BACKOFF);
        Ok(())
    }
}

impl Stream for Subscription {
    type Item = Result<Message, Missed>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.poll_recv(context).map(Some)
    }
}

impl fmt::Debug for Subscription {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Subscription").field("topics", &self.topics).finish_non_exhaustive()
    }
}
