//! Does a connection's reads and writes, and bounds the memory of its buffers.

use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures_util::FutureExt;
use ringcache_access::Caller;
use ringcache_net::Stream;
use tokio::io::{AsyncReadExt, AsyncWrite, AsyncWriteExt};

use super::buffers::{self, READ_BYTES};
use super::connection::Connection;
use super::responder::FLUSH_BYTES;
use super::wake_batching;

/// This much of a connection's memory does not count against `--max-client-memory`.
const UNCHARGED_BYTES: usize = 2 * FLUSH_BYTES;
/// Some clients send a whole pipeline before they read any reply. Up to this much input is buffered while their replies
/// wait.
const MAX_UNREAD_BYTES: usize = 512 << 20;
/// A closing connection's input is read and discarded for this long, so that the client can read the last replies.
const LINGER: Duration = Duration::from_secs(2);

impl Connection {
    /// Updates the connection's charge against `--max-client-memory`. `extra_bytes` is memory that it holds besides its
    /// two buffers and its queued transaction.
    #[inline]
    pub(super) fn update_memory_charge(&mut self, extra_bytes: usize) {
        let bytes = self.input.len() + self.output.bytes.len() + self.session.queued_bytes() + extra_bytes;
        self.memory_charge.set(bytes.saturating_sub(UNCHARGED_BYTES));
    }

    pub(super) async fn read(&mut self) -> io::Result<usize> {
        self.parser.compact(&mut self.input);
        if self.input.capacity() > 4 * self.input.len() {
            self.input.shrink_to((2 * self.input.len()).max(4 * READ_BYTES));
        }
        self.update_memory_charge(0);
        if !self.memory_charge.may_grow() {
            Box::pin(self.memory_charge.await_turn()).await;
        }
        if self.session.subscriber.is_some() {
            return Box::pin(self.read_or_send_messages()).await;
        }
        let bytes = match self.session.takes_pushes() {
            true => self.read_or_push().await?,
            false => buffers::read(&mut self.stream, &mut self.input).await?,
        };
        wake_batching::note_read(&mut self.last_read_at);
        Ok(bytes)
    }

    pub(super) async fn flush(&mut self) -> io::Result<()> {
        if self.session.subscriber.is_some() {
            Box::pin(self.confirm_subscriptions()).await;
        }
        if !self.tickets.is_empty() {
            Box::pin(self.confirm()).await;
        }
        self.stopwatch.stop(&self.frontend.latencies, self.session.front);
        let mut written = 0;
        match poll_fn(|context| Poll::Ready(poll_send(&mut self.stream, &self.output.bytes, &mut written, context)))
            .await
        {
            Poll::Ready(sent) => sent?,
            Poll::Pending => Box::pin(self.send_slowly(written)).await?,
        }
        self.shutdown_guard = None;
        self.output.bytes.clear();
        buffers::give_back(&mut self.output.bytes);
        self.update_memory_charge(0);
        if !self.memory_charge.may_grow() {
            self.memory_charge.note_progress();
        }
        Ok(())
    }

    /// Sends the rest of the output, and meanwhile buffers what the client is still sending.
    async fn send_slowly(&mut self, mut written: usize) -> io::Result<()> {
        let (overflow, mut is_sending) = (self.overflow(), true);
        let mut overflow = pin!(overflow);
        poll_fn(|context| {
            let before = written;
            let sent = poll_send(&mut self.stream, &self.output.bytes, &mut written, context);
            if written > before {
                self.memory_charge.note_progress();
            }
            while sent.is_pending() {
                self.update_memory_charge(0);
                if let Poll::Ready(error) = overflow.as_mut().poll(context) {
                    return Poll::Ready(Err(error));
                } else if !is_sending || !self.has_room_to_wait() {
                    break;
                }
                self.input.reserve(READ_BYTES);
                is_sending = ready!(pin!(self.stream.read_buf(&mut self.input)).poll(context))? > 0;
            }
            sent
        })
        .await
    }

    fn has_room_to_wait(&self) -> bool {
        let is_anonymous = matches!(self.session.caller, Caller::Anonymous);
        self.input.len() < (if is_anonymous { READ_BYTES } else { MAX_UNREAD_BYTES }) && self.memory_charge.has_turn()
    }

    /// Sends the replies so far, and then waits for something that may take for ever, unless the client leaves.
    pub(super) async fn while_connected<T>(&mut self, waiting: impl Future<Output = T>) -> io::Result<T> {
        self.flush().await?;
        self.shutdown_guard = Some(self.frontend.shutdown.requests.token());
        let mut waiting = pin!(waiting);
        if let Some(result) = waiting.as_mut().now_or_never() {
            return Ok(result);
        }
        loop {
            self.update_memory_charge(0);
            let has_room = self.has_room_to_wait();
            tokio::select! {
                biased;
                // The socket comes first, so that a client that has left is not given an element.
                bytes = buffers::read(&mut self.stream, &mut self.input), if has_room => if bytes? == 0 {
                    return Err(io::ErrorKind::UnexpectedEof.into());
                },
                result = &mut waiting => return Ok(result),
                () = self.inbox.ready() => {
                    self.push_invalidations();
                    self.flush().await?;
                    self.shutdown_guard = Some(self.frontend.shutdown.requests.token());
                }
            }
        }
    }

    /// Sends the last replies and closes the connection. It drains the input, because closing a socket with unread
    /// input resets the connection, and the client could lose those replies.
    pub(super) async fn close(&mut self) -> io::Result<()> {
        if let Some(subscriber) = &mut self.session.subscriber {
            subscriber.clear();
        }
        self.flush().await?;
        self.stream.shutdown().await?;
        self.input = Vec::new();
        self.update_memory_charge(0);
        let _ = tokio::time::timeout(LINGER, tokio::io::copy(&mut self.stream, &mut tokio::io::sink())).await;
        Ok(())
    }
}

#[inline]
fn poll_send(
    stream: &mut Stream,
    bytes: &[u8],
    written: &mut usize,
    context: &mut Context<'_>,
) -> Poll<io::Result<()>> {
    while *written < bytes.len() {
        *written += ready!(Pin::new(&mut *stream).poll_write(context, &bytes[*written..]))?;
    }
    Pin::new(stream).poll_flush(context)
}
