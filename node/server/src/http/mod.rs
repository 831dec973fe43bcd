//! Serves the HTTP port. The probes of an orchestrator or a load balancer are open, and every other path needs a login.

mod exposition;
mod metrics;
mod overview;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use axum::Router;
use axum::extract::connect_info::Connected;
use axum::extract::{ConnectInfo, Request, State};
use axum::http::{HeaderName, StatusCode, Uri, header};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::serve::{IncomingStream, Listener};
use ringcache_access::{Access, Caller, Need};
use ringcache_net::{Accepted, Client};
use tokio::sync::mpsc;

use crate::readiness::Readiness;

pub(crate) use self::metrics::Metrics;
pub(crate) use self::overview::Overview;

const SCRIPT: &str = "text/javascript; charset=utf-8";
/// Lists each dashboard file's path, content type and text.
const DASHBOARD: &[(&str, &str, &str)] = &[
    ("/", "text/html; charset=utf-8", include_str!("dashboard/index.html")),
    ("/style.css", "text/css; charset=utf-8", include_str!("dashboard/style.css")),
    ("/icon.svg", "image/svg+xml", include_str!("dashboard/icon.svg")),
    ("/main.js", SCRIPT, include_str!("dashboard/main.js")),
    ("/chart.js", SCRIPT, include_str!("dashboard/chart.js")),
    ("/dom.js", SCRIPT, include_str!("dashboard/dom.js")),
    ("/history.js", SCRIPT, include_str!("dashboard/history.js")),
    ("/panels.js", SCRIPT, include_str!("dashboard/panels.js")),
    ("/ring.js", SCRIPT, include_str!("dashboard/ring.js")),
];
/// With these headers, a key that the browser mistook for markup could still neither run a script nor fetch from
/// another site.
const SECURITY_HEADERS: [(HeaderName, &str); 3] = [
    (header::CONTENT_SECURITY_POLICY, "default-src 'self'; frame-ancestors 'none'"),
    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    (header::CACHE_CONTROL, "no-store"),
];

/// Holds the state that the handlers of the paths need.
pub(crate) struct Routes {
    pub(crate) readiness: Arc<Readiness>,
    pub(crate) metrics: Metrics,
    pub(crate) overview: Overview,
}

struct Incoming(mpsc::Receiver<Accepted>);

#[derive(Clone)]
struct HttpClient(Arc<Client>);

pub(crate) async fn serve(listener: ringcache_net::Listener, routes: Routes) {
    let access = listener.access.clone();
    let guarded = Router::new()
        .route("/metrics", get(metrics::serve).with_state(Arc::new(routes.metrics)))
        .route("/api/overview", get(overview::serve).with_state(Arc::new(routes.overview)))
        .fallback(dashboard_file)
        .layer(middleware::from_fn_with_state(access.clone(), guard));
    let all = guarded
        .route("/healthz", get(healthy).with_state(access.clone()))
        .route("/readyz", get(ready).with_state((access, routes.readiness)));
    let service = all.into_make_service_with_connect_info::<HttpClient>();
    if let Err(error) = axum::serve(Incoming(listener.incoming()), service).await {
        tracing::error!(%error, "the HTTP port failed");
    }
}

async fn dashboard_file(uri: Uri) -> Response {
    match DASHBOARD.iter().find(|(path, ..)| *path == uri.path()) {
        Some(&(_, kind, text)) => ([(header::CONTENT_TYPE, kind)], text).into_response(),
        None => (StatusCode::NOT_FOUND, "the paths are /, /metrics, /healthz and /readyz\n").into_response(),
    }
}

async fn healthy(
    State(access): State<Arc<Access>>,
    ConnectInfo(HttpClient(client)): ConnectInfo<HttpClient>,
) -> &'static str {
    client.note_login(&Caller::Anonymous, &access);
    "ok\n"
}

async fn ready(
    State((access, readiness)): State<(Arc<Access>, Arc<Readiness>)>,
    ConnectInfo(HttpClient(client)): ConnectInfo<HttpClient>,
) -> (StatusCode, String) {
    client.note_login(&Caller::Anonymous, &access);
    match (readiness.check(), readiness.loaded_percent()) {
        (Ok(()), _) => (StatusCode::OK, "ready\n".into()),
        (Err(reason), Some(percent)) => (StatusCode::SERVICE_UNAVAILABLE, format!("{reason}: {percent}%\n")),
        (Err(reason), None) => (StatusCode::SERVICE_UNAVAILABLE, format!("{reason}\n")),
    }
}

async fn guard(
    State(access): State<Arc<Access>>,
    ConnectInfo(HttpClient(client)): ConnectInfo<HttpClient>,
    request: Request,
    next: Next,
) -> Response {
    if client.is_excess {
        return (StatusCode::SERVICE_UNAVAILABLE, client.excess_message()).into_response();
    } else if access.requires_client_cert() && !client.has_certificate.load(Relaxed) {
        return (StatusCode::FORBIDDEN, "this path needs a client certificate\n").into_response();
    }
    let caller = access.identify(request.headers()).await;
    match caller.and_then(|caller| caller.check(Need::Login, "", &[""; 0]).map(|()| caller)) {
        Ok(caller) => {
            client.note_login(&caller, &access);
            // The overview shows key names and the cluster's events, so it needs the admin right.
            let need = if request.uri().path().starts_with("/api/") { Need::Admin } else { Need::Login };
            match caller.check(need, "the dashboard", &[""; 0]) {
                Ok(()) => (SECURITY_HEADERS, next.run(request).await).into_response(),
                Err(error) => (StatusCode::FORBIDDEN, format!("{}\n", error.message)).into_response(),
            }
        }
        Err(error) => {
            let challenge = [(header::WWW_AUTHENTICATE, r#"Basic realm="ringcache", charset="UTF-8""#)];
            (StatusCode::UNAUTHORIZED, challenge, format!("{}\n", error.message)).into_response()
        }
    }
}

impl Listener for Incoming {
    type Io = Accepted;
    type Addr = ();

    async fn accept(&mut self) -> (Accepted, ()) {
        let Some(accepted) = self.0.recv().await else { return std::future::pending().await };
        (accepted, ())
    }

    fn local_addr(&self) -> std::io::Result<()> {
        Ok(())
    }
}

impl Connected<IncomingStream<'_, Incoming>> for HttpClient {
    fn connect_info(stream: IncomingStream<'_, Incoming>) -> Self {
        Self(stream.io().guard.client.clone())
    }
}
