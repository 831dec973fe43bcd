//! Listens on a port and accepts connections. It limits their number, does the TLS handshake, and bounds the time that
//! they have to log in.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use ringcache_access::Access;
use socket2::{SockRef, TcpKeepalive};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::{Semaphore, mpsc};
use tokio::time::timeout;

use crate::{Accepted, Client, ClientGuard, Clients, Port, Stream};

const BACKLOG: u32 = 4096;
/// A connection whose other host has vanished is closed after 25 s. Until then a blocked pop on it could take a job.
const KEEPALIVE: TcpKeepalive =
    TcpKeepalive::new().with_time(Duration::from_secs(10)).with_interval(Duration::from_secs(3)).with_retries(5);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
const LOGIN_TIMEOUT: Duration = Duration::from_secs(60);
/// Past the limit, this many more connections are accepted for `EXCESS_TIMEOUT`, to be told why they are refused.
const EXCESS_CONNECTIONS: usize = 128;
const EXCESS_TIMEOUT: Duration = Duration::from_secs(2);
/// The peer port and the HTTP port accept this many connections even if `--max-connections` is lower.
const MIN_SERVICE_CONNECTIONS: usize = 1024;

/// Binds a port, and must be called inside a Tokio runtime. The error is one line that names the flag to
/// change.
pub fn bind(address: SocketAddr, flag: &str) -> Result<TcpListener, String> {
    let listen = || {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        // Whatever the system's default is, `[::]` then takes IPv4 clients too.
        if address.is_ipv6() {
            SockRef::from(&socket).set_only_v6(false)?;
        }
        // Each accepted connection inherits this.
        SockRef::from(&socket).set_tcp_keepalive(&KEEPALIVE)?;
        socket.bind(address)?;
        socket.listen(BACKLOG)
    };
    listen().map_err(|error| match error.kind() {
        io::ErrorKind::AddrInUse => format!("port {address} is already in use; free it, or choose another with {flag}"),
        io::ErrorKind::AddrNotAvailable => {
            format!("cannot listen on {address}: not an address of this machine; see --listen")
        }
        _ => format!("cannot listen on {address} ({flag}): {error}"),
    })
}

/// Holds a bound port, and what is needed to accept its connections.
pub struct Listener {
    pub socket: TcpListener,
    pub port: Port,
    pub clients: Arc<Clients>,
    pub access: Arc<Access>,
}

impl Listener {
    /// Spawns a task for each connection, which does any TLS handshake and then calls `serve`.
    pub async fn serve<F: Future<Output = ()> + Send>(
        self,
        serve: impl Fn(Stream, ClientGuard) -> F + Clone + Send + 'static,
    ) {
        let Self { socket: listener, port, clients, access } = self;
        let least = if matches!(port, Port::Peer | Port::Http) { MIN_SERVICE_CONNECTIONS } else { 0 };
        let permits = Arc::new(Semaphore::new(clients.max_connections.max(least)));
        let excess_permits = Arc::new(Semaphore::new(EXCESS_CONNECTIONS));
        loop {
            let (socket, address) = accept(&listener).await;
            let permit = permits.clone().try_acquire_owned();
            let is_excess = permit.is_err();
            let Ok(permit) = permit.or_else(|_| excess_permits.clone().try_acquire_owned()) else { continue };
            let guard = ClientGuard { client: clients.open(port, address, is_excess), _permit: permit };
            if is_excess || access.has_users() && port != Port::Peer {
                tokio::spawn(await_login(guard.client.clone()));
            }
            let (keyring, serve) = (access.keyring(), serve.clone());
            tokio::spawn(async move {
                let limit = if is_excess { EXCESS_TIMEOUT } else { HANDSHAKE_TIMEOUT };
                let handshake = Box::pin(timeout(limit, Stream::accept(socket, &keyring, port))).await;
                drop(keyring);
                match handshake.unwrap_or_else(|elapsed| Err(elapsed.into())) {
                    Ok(stream) => {
                        guard.client.has_certificate.store(stream.has_certificate(), Relaxed);
                        serve(stream, guard).await;
                    }
                    Err(error) => tracing::debug!(%address, %error, "a TLS handshake failed"),
                }
            });
        }
    }

    /// Accepts connections for a server that takes them from a channel. Accepting stops when the receiver is dropped.
    pub fn incoming(self) -> mpsc::Receiver<Accepted> {
        let (sender, receiver) = mpsc::channel(1);
        let listening = sender.clone();
        let pass_on = move |stream, guard| {
            let sender = sender.clone();
            async move { drop(sender.send(Accepted::new(stream, guard)).await) }
        };
        tokio::spawn(async move {
            tokio::select! {
                () = self.serve(pass_on) => {}
                () = listening.closed() => {}
            }
        });
        receiver
    }
}

async fn await_login(client: Arc<Client>) {
    let time_limit = if client.is_excess { EXCESS_TIMEOUT } else { LOGIN_TIMEOUT };
    if timeout(time_limit, client.hangup.cancelled()).await.is_err() && !client.is_known.load(Relaxed) {
        client.hangup.cancel();
    }
}

/// Returns the next connection. After a failure, such as running out of file descriptors, it waits and tries again.
async fn accept(listener: &TcpListener) -> (TcpStream, SocketAddr) {
    loop {
        match listener.accept().await {
            Ok((stream, address)) => {
                let _ = stream.set_nodelay(true);
                return (stream, SocketAddr::new(address.ip().to_canonical(), address.port()));
            }
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                tokio::time::sleep(Duration::from_millis(250)).await;
            }
        }
    }
}
