//! Accepts other nodes' connections, on the control runtime.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::BufReader;
use tokio::net::TcpListener;
use tokio::runtime::Handle;
use tokio::time::timeout;

use super::wire::{self, Hello, MAX_CONTROL_BYTES, PROTOCOLS, Welcome};
use super::{handshake, streams};
use crate::control;
use crate::net::{self, Port, Seat, Stream};
use crate::node::Node;
use crate::replication::Link;

const HELLO_TIMEOUT: Duration = Duration::from_secs(5);
/// A connection whose other end vanished is dropped after this.
pub(super) const IDLE_TIMEOUT: Duration = Duration::from_secs(600);

/// Replication streams are passed to the `data` runtime.
pub(crate) async fn serve(node: Arc<Node>, listener: TcpListener, data: Handle) {
    let serve = move |node, stream, seat: Seat| {
        let data = data.clone();
        async move {
            if !seat.client.is_excess
                && let Err(error) = converse(node, stream, data).await
            {
                tracing::debug!(address = %seat.client.address, %error, "a peer's connection ended");
            }
        }
    };
    net::serve(node, listener, Port::Peer, serve).await;
}

async fn converse(node: Arc<Node>, mut stream: Stream, data: Handle) -> io::Result<()> {
    let (hello, proof) = timeout(HELLO_TIMEOUT, handshake::answer(&mut stream, &node.access.keyring())).await??;
    // Finding a link takes a lock that the data threads hold at times, and the control thread must not wait for those.
    let verdict = match (hello.stream, node.clone()) {
        (Some(_), node) => tokio::task::spawn_blocking(move || vet(&node, &hello, proof)).await?,
        (None, node) => vet(&node, &hello, proof),
    };
    wire::send(&mut stream, &verdict.as_ref().map(|(welcome, _)| welcome)).await?;
    if let (_, Some(link)) = verdict.map_err(io::Error::other)? {
        stream.move_to(&data)?;
        data.spawn(streams::receive(node, link, stream));
        return Ok(());
    }
    let mut stream = BufReader::with_capacity(1024, stream);
    loop {
        // A request of a later release fails alone, and leaves the connection in order.
        let request: serde_json::Value = timeout(IDLE_TIMEOUT, wire::receive(&mut stream, MAX_CONTROL_BYTES)).await??;
        let response = match serde_json::from_value(request) {
            Ok(request) => control::answer(&node, request).await,
            Err(error) => Err(format!("this release does not understand the request: {error}")),
        };
        wire::send(&mut stream, &response).await?;
    }
}

fn vet(node: &Node, hello: &Hello, proof: String) -> Result<(Welcome, Option<Arc<Link>>), String> {
    let peers = &node.control.peers;
    let protocol = PROTOCOLS.agree(hello.protocols)?;
    if hello.cluster_id != peers.cluster_id() || hello.cluster_id == 0 {
        return Err("it is not in this cluster".into());
    }
    // Even a call that was meant for this address's last owner tells where the caller is.
    peers.learn(hello.from, hello.from_start, &hello.from_address);
    if hello.to != peers.me.id {
        return Err("another node has this address now".into());
    }
    let link = hello.stream.map(|(from, to)| {
        let link = node.replicator.link_to(from).filter(|link| link.me == to && !link.is_closed());
        link.ok_or("its map does not have this link")
    });
    let kept = if link.is_some() { node.replicator.kept_copies() } else { Vec::new() };
    Ok((Welcome { protocol, challenge: None, proof, kept }, link.transpose()?))
}
