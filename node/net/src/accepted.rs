//! Adapts an accepted connection to the traits that hyper and tonic need.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::OwnedSemaphorePermit;
use tokio_util::sync::WaitForCancellationFutureOwned;

use crate::{Client, Stream};

/// Counts a connection against its port's limit. Dropping the guard frees that place and unregisters the client.
pub struct ClientGuard {
    pub client: Arc<Client>,
    pub(crate) _permit: OwnedSemaphorePermit,
}

impl Drop for ClientGuard {
    fn drop(&mut self) {
        self.client.close();
    }
}

/// Reads and writes on this connection fail once its client's `hangup` has been cancelled.
pub struct Accepted {
    stream: Stream,
    pub guard: ClientGuard,
    hangup: Pin<Box<WaitForCancellationFutureOwned>>,
}

impl Accepted {
    pub(crate) fn new(stream: Stream, guard: ClientGuard) -> Self {
        Self { stream, hangup: Box::pin(guard.client.hangup.clone().cancelled_owned()), guard }
    }

    fn open(&mut self, context: &mut Context<'_>) -> io::Result<Pin<&mut Stream>> {
        let is_open = self.hangup.as_mut().poll(context).is_pending();
        if is_open { Ok(Pin::new(&mut self.stream)) } else { Err(io::ErrorKind::ConnectionAborted.into()) }
    }
}

impl tonic::transport::server::Connected for Accepted {
    type ConnectInfo = Arc<Client>;

    fn connect_info(&self) -> Arc<Client> {
        self.guard.client.clone()
    }
}

impl AsyncRead for Accepted {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.open(context)?.poll_read(context, buffer)
    }
}

impl AsyncWrite for Accepted {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.open(context)?.poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        pieces: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.open(context)?.poll_write_vectored(context, pieces)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.open(context)?.poll_shutdown(context)
    }
}
