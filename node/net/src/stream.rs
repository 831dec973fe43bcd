//! Gives plain and TLS connections one type.

use std::io;
use std::os::fd::AsFd;
use std::pin::Pin;
use std::task::{Context, Poll};

use ringcache_access::Keyring;
use ringcache_client::internal::{connect, host_of};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::runtime::Handle;
use tokio_rustls::TlsStream;
use tokio_rustls::rustls::pki_types::ServerName;

use crate::Port;

/// TLS buffers what is written, so a writer must flush the stream.
pub enum Stream {
    Plain(TcpStream),
    Tls(Box<TlsStream<TcpStream>>),
}

impl Stream {
    pub(crate) async fn accept(socket: TcpStream, keyring: &Keyring, port: Port) -> io::Result<Self> {
        let Some(tls) = &keyring.tls else { return Ok(Self::Plain(socket)) };
        let acceptor = match port {
            Port::Grpc => &tls.grpc,
            Port::Http => &tls.http,
            Port::Redis | Port::Peer => &tls.other,
        };
        Ok(Self::Tls(Box::new(acceptor.accept(socket).await?.into())))
    }

    pub async fn connect(address: &str, keyring: &Keyring) -> io::Result<Self> {
        let socket = connect(address).await?;
        let Some(tls) = &keyring.tls else { return Ok(Self::Plain(socket)) };
        let name = ServerName::try_from(host_of(address).to_owned()).map_err(io::Error::other)?;
        Ok(Self::Tls(Box::new(tls.connector.connect(name, socket).await?.into())))
    }

    pub(crate) fn has_certificate(&self) -> bool {
        matches!(self, Self::Tls(stream) if stream.get_ref().1.peer_certificates().is_some())
    }

    /// Registers the socket with another runtime, which polls it from now on.
    pub fn move_to(&mut self, runtime: &Handle) -> io::Result<()> {
        let socket = match self {
            Self::Plain(socket) => socket,
            Self::Tls(stream) => stream.get_mut().0,
        };
        let _inside = runtime.enter();
        *socket = TcpStream::from_std(socket.as_fd().try_clone_to_owned()?.into())?;
        Ok(())
    }
}

macro_rules! either {
    ($stream:ident.$method:ident($($arg:expr),*)) => {
        match $stream.get_mut() {
            Stream::Plain(socket) => Pin::new(socket).$method($($arg),*),
            Stream::Tls(stream) => Pin::new(stream).$method($($arg),*),
        }
    };
}

impl AsyncRead for Stream {
    #[inline]
    fn poll_read(self: Pin<&mut Self>, context: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        either!(self.poll_read(context, buffer))
    }
}

impl AsyncWrite for Stream {
    #[inline]
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        either!(self.poll_write(context, bytes))
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        pieces: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        either!(self.poll_write_vectored(context, pieces))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    #[inline]
    fn poll_flush(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        either!(self.poll_flush(context))
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        either!(self.poll_shutdown(context))
    }
}
