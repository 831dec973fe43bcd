//! The Redis protocol: RESP2, RESP3 and inline commands, on the plain port and the cluster port.

mod connection;
mod io;
mod listening;
mod moderation;
mod parser;
mod routed;
mod writer;

use std::sync::Arc;

use ringcache_base::Front;
use tokio::net::TcpListener;

use crate::net::{self, Port};
use crate::node::Node;

pub(crate) use self::moderation::before_waiting;
pub(crate) use self::parser::parse_all;

pub(crate) async fn serve(node: Arc<Node>, listener: TcpListener, front: Front) {
    net::serve(node, listener, Port::Redis, move |node, stream, seat| connection::serve(node, stream, seat, front))
        .await;
}
