//! Serves the Redis protocol: RESP2, RESP3 and inline commands, on the plain port and the cluster port.

mod buffers;
mod connection;
mod io;
mod parser;
mod pushes;
mod responder;
mod routed;
mod wake_batching;
mod writer;

use std::sync::Arc;

use ringcache_base::Front;
use ringcache_net::Listener;

use crate::frontend::Frontend;

pub(crate) use self::parser::parse_all;
pub(crate) use self::wake_batching::before_waiting;

pub(crate) async fn serve(listener: Listener, frontend: Arc<Frontend>, front: Front) {
    listener.serve(move |stream, guard| connection::serve(frontend.clone(), stream, guard, front)).await;
}
