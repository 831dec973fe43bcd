//! Checks every gRPC call before it reaches its service: the caller's login, the caller's rights, and the limits on
//! messages.

use std::convert::Infallible;
use std::sync::Arc;

use http::{Request, Response};
use ringcache_access::{Access, Caller, Need};
use ringcache_cluster::Views;
use ringcache_net::Client;
use tonic::Status;
use tonic::body::Body;
use tonic::service::Routes;
use tower::ServiceExt;

use super::bodies;

pub(super) struct Gate {
    pub(super) access: Arc<Access>,
    pub(super) views: Arc<Views>,
}

impl Gate {
    pub(super) async fn pass(
        self: Arc<Self>,
        routes: Routes,
        mut request: Request<Body>,
    ) -> Result<Response<Body>, Infallible> {
        let Some(client) = request.extensions().get::<Arc<Client>>().cloned() else {
            return Ok(Status::internal("the connection is unknown").into_http());
        };
        if client.is_excess {
            return Ok(Status::resource_exhausted(client.excess_message()).into_http());
        }
        let path = request.uri().path();
        let caller = match authorize(&self.access, request.headers(), path).await {
            Ok(caller) => caller,
            Err(refusal) => return Ok(refusal.into_http()),
        };
        client.note_login(&caller, &self.access);
        let rules = bodies::BodyRules {
            has_commands: path.ends_with("/Pipeline"),
            is_anonymous: matches!(caller, Caller::Anonymous),
        };
        request.extensions_mut().insert(caller);
        let response = routes
            .oneshot(request.map(|body| bodies::limit_request(body, self.views.clone(), client.memory_charge(), rules)))
            .await?;
        Ok(response.map(|body| bodies::charge_response(body, client)))
    }
}

async fn authorize(access: &Access, headers: &http::HeaderMap, path: &str) -> Result<Caller, Status> {
    let need = need_of(path);
    let caller = match access.identify(headers).await {
        Err(_) if need == Need::Nothing => Caller::Anonymous,
        caller => caller.map_err(|error| Status::unauthenticated(error.message))?,
    };
    match (caller.check(need, &ringcache_base::excerpt(path.as_bytes(), 128), &[""; 0]), &caller) {
        (Ok(()), _) => Ok(caller),
        (Err(error), Caller::Anonymous) => Err(Status::unauthenticated(error.message)),
        (Err(error), _) => Err(Status::permission_denied(error.message)),
    }
}

/// Returns the right that a call to this path needs. The commands and topics inside a call are checked later, one by
/// one.
fn need_of(path: &str) -> Need {
    match path.strip_prefix('/').and_then(|path| path.split_once('/')).unwrap_or_default() {
        ("grpc.health.v1.Health", _) => Need::Nothing,
        ("ringcache.v1.Relay", _) | ("ringcache.v1.Cluster", "Identify") => Need::Node,
        ("ringcache.v1.Cache" | "ringcache.v1.PubSub", _)
        | ("ringcache.v1.Cluster", "GetSlotMap" | "Status")
        | ("grpc.reflection.v1.ServerReflection" | "grpc.reflection.v1alpha.ServerReflection", _) => Need::Login,
        _ => Need::Admin,
    }
}

pub(super) fn caller_of<T>(request: &tonic::Request<T>) -> Caller {
    request.extensions().get().cloned().unwrap_or(Caller::Anonymous)
}

pub(super) fn client_of<T>(request: &tonic::Request<T>) -> Result<Arc<Client>, Status> {
    request.extensions().get().cloned().ok_or_else(|| Status::internal("the connection is unknown"))
}
