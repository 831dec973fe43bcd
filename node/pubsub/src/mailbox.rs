//! A mailbox queues the events that wait to be sent to one subscriber.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use parking_lot::Mutex;
use ringcache_base::Error;
use tokio::sync::{Notify, SetOnce};

use crate::Topic;

const ENTRY_BYTES: usize = size_of::<Event>();
pub const MESSAGE_OVERHEAD_BYTES: usize = 128;
/// An empty queue keeps room for this many events.
const IDLE_CAPACITY: usize = 16;

/// Counts the memory that all of a node's mailboxes hold.
pub(crate) type Meter = Arc<AtomicUsize>;

/// A message is shared by its receivers, so its memory is counted once however many there are.
#[derive(Debug)]
pub struct Message {
    pub channel: Bytes,
    pub payload: Bytes,
    meter: Meter,
}

#[derive(Debug)]
pub enum Event {
    /// A message arrived that matches this topic.
    Message(Topic, Arc<Message>),
    /// The gRPC request with this id has taken effect, or was refused.
    Confirmed(u64, Option<Error>),
    /// Messages may have been lost before this point.
    Missed,
}

/// Says why a mailbox has been closed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum CloseReason {
    #[error("the subscriber fell too far behind")]
    TooSlow,
    #[error("the subscription has ended")]
    Ended,
}

#[derive(Debug)]
pub struct Mailbox {
    queue: Mutex<Queue>,
    max_bytes: usize,
    meter: Meter,
    arrival: Notify,
    closure: SetOnce<CloseReason>,
}

#[derive(Debug, Default)]
struct Queue {
    events: VecDeque<Event>,
    bytes: usize,
}

impl Message {
    pub(crate) fn new(channel: &[u8], payload: &[u8], meter: &Meter) -> Arc<Self> {
        let channel = Bytes::copy_from_slice(channel);
        let payload = Bytes::copy_from_slice(payload);
        let message = Self { channel, payload, meter: meter.clone() };
        meter.fetch_add(message.bytes() + MESSAGE_OVERHEAD_BYTES, Relaxed);
        Arc::new(message)
    }

    fn bytes(&self) -> usize {
        self.channel.len() + self.payload.len()
    }
}

impl Drop for Message {
    fn drop(&mut self) {
        self.meter.fetch_sub(self.bytes() + MESSAGE_OVERHEAD_BYTES, Relaxed);
    }
}

impl Event {
    /// Returns roughly how many bytes the event takes to send.
    pub fn bytes(&self) -> usize {
        ENTRY_BYTES + if let Self::Message(topic, message) = self { topic.name.len() + message.bytes() } else { 0 }
    }

    /// Returns the bytes that this event shares with its neighbour in a queue. Neighbours share a message that matched
    /// several topics.
    fn shared_bytes(&self, neighbour: Option<&Self>) -> usize {
        match (self, neighbour) {
            (Self::Message(_, own), Some(Self::Message(_, other))) if Arc::ptr_eq(own, other) => own.bytes(),
            _ => 0,
        }
    }
}

impl Mailbox {
    pub(crate) fn new(max_bytes: usize, meter: Meter) -> Self {
        Self { queue: Mutex::default(), max_bytes, meter, arrival: Notify::new(), closure: SetOnce::new() }
    }

    /// Queues an event without ever waiting. A mailbox that is already over its limit is closed instead.
    pub fn push(&self, event: Event) {
        let mut queue = self.queue.lock();
        let shared_bytes = event.shared_bytes(queue.events.back());
        if queue.bytes > self.max_bytes + shared_bytes {
            drop(queue);
            return self.close(CloseReason::TooSlow);
        }
        if self.closure.initialized() || matches!((queue.events.back(), &event), (Some(Event::Missed), Event::Missed)) {
            return;
        }
        self.meter.fetch_add(ENTRY_BYTES, Relaxed);
        queue.bytes += event.bytes() - shared_bytes;
        queue.events.push_back(event);
        if queue.events.len() == 1 {
            self.arrival.notify_one();
        }
    }

    pub fn pop(&self) -> Option<Event> {
        let mut queue = self.queue.lock();
        let event = queue.events.pop_front()?;
        self.meter.fetch_sub(ENTRY_BYTES, Relaxed);
        queue.bytes -= event.bytes() - event.shared_bytes(queue.events.front());
        if queue.events.is_empty() {
            queue.events.shrink_to(IDLE_CAPACITY);
        }
        Some(event)
    }

    pub fn event_count(&self) -> usize {
        self.queue.lock().events.len()
    }

    pub(crate) fn bytes(&self) -> usize {
        self.queue.lock().bytes
    }

    /// Closes the mailbox, and frees its queue at once, since the reader may be stuck. If it is closed twice, the first
    /// reason is kept.
    pub fn close(&self, why: CloseReason) {
        let _ = self.closure.set(why);
        let queue = std::mem::take(&mut *self.queue.lock());
        self.meter.fetch_sub(queue.events.len() * ENTRY_BYTES, Relaxed);
        self.arrival.notify_one();
    }

    pub async fn closed(&self) -> CloseReason {
        *self.closure.wait().await
    }

    /// Waits until there is an event to [`pop`](Self::pop). Only one task may wait here.
    pub async fn ready(&self) -> Result<(), CloseReason> {
        while self.event_count() == 0 {
            if let Some(&why) = self.closure.get() {
                return Err(why);
            }
            self.arrival.notified().await;
        }
        Ok(())
    }
}
