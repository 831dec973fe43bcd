//! The HTTP port. The probes of an orchestrator or a load balancer are open, and every other path needs a login.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use axum::Router;
use axum::extract::connect_info::Connected;
use axum::extract::{ConnectInfo, Request, State};
use axum::http::{StatusCode, header};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::serve::{IncomingStream, Listener};
use tokio::net::TcpListener;
use tokio::sync::mpsc;

use crate::access::{Caller, Need};
use crate::net::{self, Accepted, Client, Port};
use crate::node::Node;

struct Incoming(mpsc::Receiver<Accepted>);

#[derive(Clone)]
struct Visitor(Arc<Client>);

pub(crate) async fn serve(node: Arc<Node>, listener: TcpListener) {
    let guarded =
        Router::new().fallback(StatusCode::NOT_FOUND).layer(middleware::from_fn_with_state(node.clone(), guard));
    let routes = guarded.route("/healthz", get(healthy)).route("/readyz", get(ready));
    let service = routes.with_state(node.clone()).into_make_service_with_connect_info::<Visitor>();
    if let Err(error) = axum::serve(Incoming(net::incoming(node, listener, Port::Http)), service).await {
        tracing::error!(%error, "the HTTP port failed");
    }
}

async fn healthy(State(node): State<Arc<Node>>, ConnectInfo(Visitor(client)): ConnectInfo<Visitor>) -> &'static str {
    client.note_login(&Caller::Anonymous, &node.access);
    "ok\n"
}

async fn ready(
    State(node): State<Arc<Node>>,
    ConnectInfo(Visitor(client)): ConnectInfo<Visitor>,
) -> (StatusCode, String) {
    client.note_login(&Caller::Anonymous, &node.access);
    match (node.readiness(), node.persistence.loaded_percent()) {
        (Ok(()), _) => (StatusCode::OK, "ready\n".into()),
        (Err(reason), Some(percent)) => (StatusCode::SERVICE_UNAVAILABLE, format!("{reason}: {percent}%\n")),
        (Err(reason), None) => (StatusCode::SERVICE_UNAVAILABLE, format!("{reason}\n")),
    }
}

async fn guard(
    State(node): State<Arc<Node>>,
    ConnectInfo(Visitor(client)): ConnectInfo<Visitor>,
    request: Request,
    next: Next,
) -> Response {
    if client.is_excess {
        return (StatusCode::SERVICE_UNAVAILABLE, net::too_many_connections(&node)).into_response();
    } else if node.access.requires_client_cert() && !client.has_certificate.load(Relaxed) {
        return (StatusCode::FORBIDDEN, "this path needs a client certificate\n").into_response();
    }
    let caller = node.access.identify(request.headers()).await;
    match caller.and_then(|caller| caller.check(Need::Login, "", &[""; 0]).map(|()| caller)) {
        Ok(caller) => {
            client.note_login(&caller, &node.access);
            next.run(request).await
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

impl Connected<IncomingStream<'_, Incoming>> for Visitor {
    fn connect_info(stream: IncomingStream<'_, Incoming>) -> Self {
        Self(stream.io().seat.client.clone())
    }
}
