//! The HTTP port: probes for an orchestrator or a load balancer.

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::http::StatusCode;
use axum::routing::get;
use tokio::net::TcpListener;

use crate::node::Node;

pub(crate) async fn serve(node: Arc<Node>, listener: TcpListener) {
    let routes = Router::new().route("/healthz", get(|| async { "ok\n" })).route("/readyz", get(ready));
    if let Err(error) = axum::serve(listener, routes.with_state(node)).await {
        tracing::error!(%error, "the HTTP port failed");
    }
}

async fn ready(State(node): State<Arc<Node>>) -> (StatusCode, String) {
    match node.readiness() {
        Ok(()) => (StatusCode::OK, "ready\n".into()),
        Err(reason) => (StatusCode::SERVICE_UNAVAILABLE, format!("{reason}\n")),
    }
}
