//! The Redis protocol: RESP2, RESP3 and inline commands, on the plain port and the cluster port.

mod connection;
mod inline;
mod listening;
mod moderation;
mod parser;
mod writer;

use std::sync::Arc;

use tokio::net::TcpListener;

pub(crate) use self::moderation::before_waiting;
use crate::command::Front;
use crate::net;
use crate::node::Node;

pub(crate) async fn serve(node: Arc<Node>, listener: TcpListener, front: Front) {
    loop {
        let (stream, address) = net::accept(&listener).await;
        tokio::spawn(connection::serve(node.clone(), stream, address, front));
    }
}
