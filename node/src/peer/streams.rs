//! Gives the replicator its I/O: maps, ticks, and a connection for each direction of each link.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use ringcache_base::clock;
use ringcache_cluster::{NodeId, Settings, View};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};
use tokio::time::{sleep, timeout};

use super::listener::IDLE_TIMEOUT;
use super::wire::{put_message, take_message};
use crate::net::Stream;
use crate::node::Node;
use crate::replication::{Acknowledgement, FrameHeader, Link, MAX_FRAME_BYTES};

const READ_BYTES: usize = 32 << 10;
const FIRST_RETRY: Duration = Duration::from_millis(5);
/// Ticks are at least this far apart, so that a burst of events shares one pass over the slots.
const MIN_TICK_GAP: Duration = Duration::from_millis(1);

/// Applies each new map, and ticks. Runs on the data runtime, so a node whose data threads hang stops following the
/// map, and is declared down.
pub(crate) async fn replicate(node: Arc<Node>) {
    let (replicator, mut maps) = (&node.replicator, node.control.maps.subscribe());
    maps.mark_changed();
    loop {
        let interval = heartbeat(&node) / 4;
        tokio::select! {
            _ = maps.changed() => apply_map(&node, &maps.borrow_and_update().clone()),
            () = replicator.wake.notified() => {}
            () = sleep(interval) => {}
        }
        if replicator.tick(clock::monotonic()) {
            node.control.reports.send_replace(replicator.report());
        }
        sleep(MIN_TICK_GAP).await;
    }
}

fn apply_map(node: &Arc<Node>, map: &Arc<ringcache_cluster::ClusterMap>) {
    let me = map.incarnation_of(node.control.profile.nonce);
    // Until this process is in it, the map may be an old one that Raft is replaying.
    if me.is_none() && node.replicator.me().is_none() {
        return;
    }
    if let Some(before) = node.view() {
        for event in map.events.iter().filter(|event| event.version > before.map.version) {
            tracing::info!("{}", event.message);
        }
    }
    let shard_bytes = node.config.max_memory as usize / node.replicator.keyspace.shard_count();
    for mut shard in node.replicator.keyspace.shards() {
        shard.sink.observers.configure(map, &node.pubsub, shard_bytes);
    }
    for link in node.replicator.on_map(map.clone(), me, clock::monotonic()) {
        tokio::spawn(send(node.clone(), map.member(link.peer).profile.id, link));
    }
    node.view.store(me.map(|me| Arc::new(View::new(map.clone(), me))));
    if me.is_some_and(|me| map.member(me).removing && map.holdings(me) == (0, 0)) {
        node.stopping.cancel();
    }
    node.forwarder.prune(map);
    node.view_changes.send_replace(());
    node.replicator.changed.notify_waiters();
}

fn heartbeat(node: &Node) -> Duration {
    Duration::from_millis(node.settings(Settings::heartbeat_ms))
}

/// Keeps a connection to the link's peer until the link closes.
async fn send(node: Arc<Node>, peer: NodeId, link: Arc<Link>) {
    let mut retry = FIRST_RETRY;
    while !link.is_closed() {
        let patience = Duration::from_millis(node.settings(|settings| settings.failure_timeout_ms));
        let result = match timeout(patience, node.control.peers.dial(peer, Some((link.me, link.peer)))).await {
            Ok(Ok((stream, welcome))) => {
                retry = FIRST_RETRY;
                node.replicator.on_connect(&link, welcome.kept);
                send_on(&node, &link, stream, 2 * patience).await
            }
            Ok(Err(error)) => Err(error),
            Err(elapsed) => Err(elapsed.into()),
        };
        if let Err(error) = result {
            tracing::debug!(peer = link.peer.0, %error, "a replication stream failed");
        }
        sleep(retry).await;
        retry = (retry * 2).min(heartbeat(&node));
    }
}

async fn send_on(node: &Node, link: &Link, stream: Stream, patience: Duration) -> io::Result<()> {
    let (replicator, (mut reader, mut writer)) = (&node.replicator, tokio::io::split(stream));
    let write_frames = async {
        let mut out: Vec<u8> = Vec::new();
        while !link.is_closed() {
            let Some(frame) = replicator.next_frame(link, clock::monotonic()) else {
                out.shrink_to(READ_BYTES);
                let _ = timeout(heartbeat(node) / 2, link.wake.notified()).await;
                continue;
            };
            put_message(&mut out, |out| frame.encode(out));
            writer.write_all(&out).await?;
            writer.flush().await?;
            out.clear();
            // Lets requests in, and with them more changes for the next frame.
            tokio::task::yield_now().await;
        }
        Ok(())
    };
    let read_acks = async {
        let mut input: Vec<u8> = Vec::new();
        loop {
            let on_ack =
                |message: &[u8]| replicator.on_ack(link, Acknowledgement::decode(message)?, clock::monotonic());
            read_messages(&mut reader, &mut input, patience, |message| on_ack(message).map_err(io::Error::other))
                .await?;
        }
    };
    tokio::select! {
        result = write_frames => result,
        result = read_acks => result,
    }
}

/// Serves a connection on which the link's peer sends.
pub(super) async fn receive(node: Arc<Node>, link: Arc<Link>, mut stream: Stream) {
    let serve = async {
        let (mut input, mut out) = (Vec::new(), Vec::new());
        loop {
            // Each acknowledgement covers those before it, so only the last of a read is sent.
            let mut last: Option<Acknowledgement> = None;
            read_messages(&mut stream, &mut input, IDLE_TIMEOUT, |mut payload| {
                let header = FrameHeader::decode(&mut payload).map_err(io::Error::other)?;
                last = Some(
                    node.replicator.on_frame(&link, header, payload, clock::monotonic()).map_err(io::Error::other)?,
                );
                Ok(())
            })
            .await?;
            if let Some(ack) = last {
                put_message(&mut out, |out| ack.encode(out));
                stream.write_all(&out).await?;
                stream.flush().await?;
                out.clear();
            }
            // The primary slows down as it does for any follower that is behind.
            while node.persistence.is_congested(&node.replicator.keyspace) {
                sleep(MIN_TICK_GAP).await;
            }
            if !input.is_empty() {
                tokio::task::yield_now().await;
            }
        }
    };
    let Err::<std::convert::Infallible, io::Error>(error) = serve.await;
    tracing::debug!(peer = link.peer.0, %error, "a replication stream ended");
}

/// Reads once, and hands over each message that is then complete.
async fn read_messages(
    reader: &mut (impl AsyncRead + Unpin),
    input: &mut Vec<u8>,
    patience: Duration,
    mut handle: impl FnMut(&[u8]) -> io::Result<()>,
) -> io::Result<()> {
    input.reserve(READ_BYTES);
    if timeout(patience, reader.read_buf(input)).await?? == 0 {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    let mut rest: &[u8] = input;
    while let Some(message) = take_message(&mut rest, MAX_FRAME_BYTES)? {
        handle(message)?;
    }
    input.drain(..input.len() - rest.len());
    Ok(())
}
