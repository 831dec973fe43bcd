//! Opening connections to nodes, with TLS and a login.

use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;
use std::{fmt, io};

use arc_swap::ArcSwap;
use futures_util::future::BoxFuture;
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;
use tonic::metadata::AsciiMetadataValue;
use tonic::service::Interceptor;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::{Certificate, ClientTlsConfig, Endpoint, Identity, Uri};
use tonic::{Code, Request, Status};
use tower_service::Service;

use crate::resolver;
use crate::trust::Authorities;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);

/// How a client checks the nodes' certificates, and shows its own. For [`ConnectOptions::tls`](crate::ConnectOptions::tls).
///
/// ```no_run
/// # async fn example() -> Result<(), Box<dyn std::error::Error>> {
/// use ringcache_client::{ConnectOptions, Tls};
///
/// let tls = Tls::new().ca_pem(std::fs::read("ca.pem")?);
/// let options = ConnectOptions::new().tls(tls).user("app", std::env::var("CACHE_PASSWORD")?);
/// let cache = options.connect(["cache.internal:7400"]).await?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Default)]
#[must_use]
pub struct Tls {
    authorities: Option<Certificate>,
    identity: Option<Identity>,
    server_name: Option<String>,
}

impl Tls {
    /// Trusts the system's authorities.
    pub fn new() -> Self {
        Self::default()
    }

    /// Trusts these authorities instead.
    pub fn ca_pem(self, certificates: impl AsRef<[u8]>) -> Self {
        Self { authorities: Some(Certificate::from_pem(certificates)), ..self }
    }

    /// Shows this certificate to nodes that ask for one.
    pub fn identity_pem(self, certificate: impl AsRef<[u8]>, private_key: impl AsRef<[u8]>) -> Self {
        Self { identity: Some(Identity::from_pem(certificate, private_key)), ..self }
    }

    /// Expects this name in every node's certificate, rather than the host in that node's address.
    pub fn server_name(self, name: impl Into<String>) -> Self {
        Self { server_name: Some(name.into()), ..self }
    }

    fn apply(&self, endpoint: Endpoint, address: &str) -> Result<Endpoint, String> {
        let name = self.server_name.as_deref().unwrap_or(resolver::host_of(address));
        let config = ClientTlsConfig::new().domain_name(name).timeout(CONNECT_TIMEOUT);
        let config = self.identity.iter().cloned().fold(config, ClientTlsConfig::identity);
        let configured = match &self.authorities {
            Some(pem) => {
                let authorities =
                    Authorities::from_pem(pem.as_ref()).map_err(|why| format!("the authorities' file {why}"))?;
                endpoint.tls_config_with_verifier(config, Arc::new(authorities))
            }
            None => endpoint.tls_config(config.with_native_roots()),
        };
        configured.map_err(|error| root_cause(&error))
    }
}

/// Leaves out the key.
impl fmt::Debug for Tls {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Tls").field("server_name", &self.server_name).finish_non_exhaustive()
    }
}

/// A connection to a node's gRPC port.
pub type Channel = InterceptedService<tonic::transport::Channel, Dialer>;

/// Its clones share their settings.
#[derive(Clone, Debug, Default)]
pub struct Dialer(Arc<ArcSwap<Settings>>);

#[derive(Debug, Default)]
struct Settings {
    authorization: Option<AsciiMetadataValue>,
    tls: Option<Tls>,
}

impl Dialer {
    /// Gives calls from now on this `authorization` header, and new connections this TLS.
    pub fn set(&self, authorization: Option<String>, tls: Option<Tls>) {
        let mut authorization: Option<AsciiMetadataValue> = authorization.and_then(|text| text.parse().ok());
        authorization.iter_mut().for_each(|header| header.set_sensitive(true));
        self.0.store(Arc::new(Settings { authorization, tls }));
    }

    /// Opens a new connection, resolving the name afresh. The error says why it could not.
    pub async fn dial(&self, address: &str) -> Result<Channel, String> {
        let settings = self.0.load_full();
        let scheme = if settings.tls.is_some() { "https" } else { "http" };
        let mut endpoint = Endpoint::from_shared(format!("{scheme}://{address}"))
            .map_err(|_| format!("{address:?} is not of the form HOST:PORT"))?
            .connect_timeout(CONNECT_TIMEOUT)
            .http2_keep_alive_interval(Duration::from_secs(2))
            .keep_alive_timeout(Duration::from_secs(5))
            .initial_stream_window_size(4 << 20)
            .initial_connection_window_size(4 << 20);
        if let Some(tls) = &settings.tls {
            endpoint = tls.apply(endpoint, address).map_err(|why| format!("the TLS settings are wrong: {why}"))?;
        }
        let over = if settings.tls.is_some() { " over TLS" } else { "" };
        let channel = endpoint.connect_with_connector(Connector(address.into())).await;
        let channel = channel.map_err(|error| format!("cannot reach {address}{over}: {}", root_cause(&error)))?;
        Ok(InterceptedService::new(channel, self.clone()))
    }

    /// Says why a node's first answer was not gRPC's.
    pub fn explain(&self, address: &str, status: &Status) -> String {
        let hint = if self.0.load().tls.is_some() { "a client certificate" } else { "TLS" };
        match std::error::Error::source(status) {
            Some(cause) => {
                format!("{address} did not answer as a node's gRPC port ({}); it may need {hint}", root_cause(cause))
            }
            None if status.code() == Code::Unimplemented => format!("{address} did not answer as a node's gRPC port"),
            None => format!("{address}: {}", status.message()),
        }
    }
}

/// Opens the TCP connections of one channel.
struct Connector(Arc<str>);

impl Service<Uri> for Connector {
    type Response = TokioIo<TcpStream>;
    type Error = io::Error;
    type Future = BoxFuture<'static, io::Result<Self::Response>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, _: Uri) -> Self::Future {
        let address = self.0.clone();
        Box::pin(async move { resolver::connect(&address).await.map(TokioIo::new) })
    }
}

impl Interceptor for Dialer {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        if let Some(header) = &self.0.load().authorization {
            request.metadata_mut().insert("authorization", header.clone());
        }
        Ok(request)
    }
}

/// Whether the node refused the login, or the call for this user.
pub fn is_denied(status: &Status) -> bool {
    matches!(status.code(), Code::Unauthenticated | Code::PermissionDenied)
}

fn root_cause(error: &dyn std::error::Error) -> String {
    error.source().map_or_else(|| error.to_string(), root_cause)
}
