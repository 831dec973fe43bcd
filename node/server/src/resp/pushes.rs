//! Pushes messages and invalidations, between commands, to a connection that has subscriptions or tracked keys.

use std::io;

use ringcache_base::Front;
use ringcache_commands::{push_message, unsubscribe_moved_channels};
use ringcache_pubsub::{CloseReason, TopicKind};

use super::buffers;
use super::connection::Connection;
use super::responder::FLUSH_BYTES;

impl Connection {
    /// Writes the pending invalidations. Call this only between commands, because an invalidation must not overtake the
    /// reply to the read that it invalidates.
    #[inline]
    pub(super) fn push_invalidations(&mut self) {
        if let Some(mail) = self.inbox.take() {
            self.session.push_invalidations(mail, &mut self.output);
        }
    }

    /// Pushes invalidations until the client sends something. It is
    /// [`read_or_send_messages`](Self::read_or_send_messages) for a connection without subscriptions.
    pub(super) async fn read_or_push(&mut self) -> io::Result<usize> {
        let received = self.input.len();
        while self.input.len() == received {
            tokio::select! {
                biased;
                bytes = buffers::read(&mut self.stream, &mut self.input) => return bytes,
                () = self.inbox.ready() => self.push_invalidations(),
            }
            Box::pin(self.flush()).await?;
        }
        Ok(self.input.len() - received)
    }

    /// Sends messages as they arrive, until the client sends something. Returns the number of bytes read, or zero at
    /// the end of the input.
    pub(super) async fn read_or_send_messages(&mut self) -> io::Result<usize> {
        let received = self.input.len();
        let mut views = self.frontend.views.changes();
        views.mark_unseen();
        while self.input.len() == received {
            let Some(subscriber) = &mut self.session.subscriber else {
                return self.read_or_push().await;
            };
            let follows_slots =
                self.session.front == Front::Cluster && !subscriber.names(TopicKind::Sharded).is_empty();
            tokio::select! {
                bytes = buffers::read(&mut self.stream, &mut self.input) => if bytes? == 0 {
                    return Ok(0);
                },
                ready = subscriber.mailbox.ready() => ready.map_err(|why| log_closure(&self.session.peer_address, why))?,
                () = self.inbox.ready() => self.push_invalidations(),
                () = views.next(), if follows_slots => if let Some(view) = self.frontend.views.get() {
                    unsubscribe_moved_channels(subscriber, &view, &mut self.output);
                },
            }
            // Messages are sent after a read too, so that a reply never overtakes a message that arrived before its
            // command.
            self.send_messages().await?;
        }
        Ok(self.input.len() - received)
    }

    /// Sends only the messages that are waiting now, so that a steady flow of them cannot keep the client's commands
    /// from being read.
    async fn send_messages(&mut self) -> io::Result<()> {
        for _ in 0..self.session.subscriber.as_ref().map_or(0, |subscriber| subscriber.mailbox.event_count()) {
            if let Some(subscriber) = &self.session.subscriber {
                push_message(subscriber, &mut self.output);
            }
            if self.output.bytes.len() >= FLUSH_BYTES {
                self.flush().await?;
            }
        }
        self.flush().await
    }

    /// Holds back the replies until the other nodes know of the subscriptions that they acknowledge.
    pub(super) async fn confirm_subscriptions(&mut self) {
        if let Some(subscriber) = &mut self.session.subscriber {
            subscriber.confirm(&self.frontend.views).await;
        }
        self.session.subscriber.take_if(|subscriber| subscriber.topic_count() == 0);
    }

    /// Completes if the subscriber falls so far behind that the connection must end.
    pub(super) fn overflow(&self) -> impl Future<Output = io::Error> + use<> {
        let listener = self
            .session
            .subscriber
            .as_ref()
            .map(|subscriber| (subscriber.mailbox.clone(), self.session.peer_address.clone()));
        async move {
            let Some((mailbox, address)) = listener else { return std::future::pending().await };
            log_closure(&address, mailbox.closed().await)
        }
    }
}

fn log_closure(address: &str, why: CloseReason) -> io::Error {
    tracing::warn!(address, "closing a connection: {why}");
    io::Error::other(why)
}
