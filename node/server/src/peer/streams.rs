//! Keeps a connection for each direction of each replication link.

use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use futures_util::{FutureExt, SinkExt, StreamExt};
use ringcache_base::clock;
use ringcache_cluster::{NodeId, Settings, Views};
use ringcache_control::peer::{Connection, FrameReader, FrameWriter, Peers};
use ringcache_engine::replication::{Acknowledgement, FrameHeader, Link, MAX_FRAME_BYTES, Replicator};
use ringcache_persistence::Persistence;
use tokio::time::{sleep, timeout};

/// A connection whose other end has vanished is dropped after this long.
pub(super) const IDLE_TIMEOUT: Duration = Duration::from_secs(600);
const FIRST_RETRY: Duration = Duration::from_millis(5);
const CONGESTION_POLL: Duration = Duration::from_millis(1);
/// A receiver sends an acknowledgement, and lets other tasks run, after about this many bytes.
const TURN_BYTES: usize = 32 << 10;
/// A link that has nothing to send keeps a buffer of at most this size.
const IDLE_BUFFER_BYTES: usize = 32 << 10;

pub(crate) struct Streams {
    pub(crate) replicator: Arc<Replicator>,
    pub(crate) peers: Arc<Peers>,
    pub(crate) views: Arc<Views>,
    pub(crate) persistence: Arc<Persistence>,
}

impl Streams {
    /// Keeps a connection to the link's peer until the link closes.
    pub(crate) async fn send(self: Arc<Self>, peer: NodeId, link: Arc<Link>) {
        let mut retry = FIRST_RETRY;
        while !link.is_closed() {
            let limit = Duration::from_millis(self.views.settings(|settings| settings.failure_timeout_ms));
            let result = match timeout(2 * limit, self.peers.open_stream(peer, link.me, link.peer)).await {
                Ok(Ok((connection, kept))) => {
                    retry = FIRST_RETRY;
                    self.replicator.on_connect(&link, kept);
                    let (reader, writer) = connection.into_frames(MAX_FRAME_BYTES);
                    tokio::select! {
                        result = self.write_frames(&link, writer) => result,
                        result = self.read_acknowledgements(&link, reader, 2 * limit) => result,
                    }
                }
                Ok(Err(error)) => Err(error),
                Err(elapsed) => Err(elapsed.into()),
            };
            if let Err(error) = result {
                tracing::debug!(peer = link.peer.0, %error, "a replication stream failed");
            }
            sleep(retry).await;
            retry = (retry * 2).min(self.heartbeat());
        }
    }

    /// Serves a connection on which the link's peer sends.
    pub(super) async fn receive(self: Arc<Self>, link: Arc<Link>, connection: Connection) {
        let Err(error) = self.apply_frames(&link, connection).await;
        tracing::debug!(peer = link.peer.0, %error, "a replication stream ended");
    }

    async fn write_frames(&self, link: &Link, mut writer: FrameWriter) -> io::Result<()> {
        while !link.is_closed() {
            let Some(frame) = self.replicator.next_frame(link, clock::monotonic()) else {
                if writer.write_buffer().capacity() > IDLE_BUFFER_BYTES {
                    *writer.write_buffer_mut() = BytesMut::new();
                }
                let _ = timeout(self.heartbeat() / 2, link.await_work()).await;
                continue;
            };
            writer.send(Bytes::from(frame.encode())).await?;
            // Yielding lets client requests run, which adds more changes to the next frame.
            tokio::task::yield_now().await;
        }
        Ok(())
    }

    async fn read_acknowledgements(&self, link: &Link, mut reader: FrameReader, limit: Duration) -> io::Result<()> {
        loop {
            let ack = Acknowledgement::decode(&next_message(&mut reader, limit).await?).map_err(io::Error::other)?;
            self.replicator.on_ack(link, ack, clock::monotonic()).map_err(io::Error::other)?;
        }
    }

    async fn apply_frames(&self, link: &Link, connection: Connection) -> io::Result<Infallible> {
        let (mut reader, mut writer) = connection.into_frames(MAX_FRAME_BYTES);
        let mut frame: Option<BytesMut> = Some(next_message(&mut reader, IDLE_TIMEOUT).await?);
        let mut header = FrameHeader::decode(&mut frame.as_deref().unwrap_or_default()).map_err(io::Error::other)?;
        loop {
            let mut bytes: usize = 0;
            if let Some(frame) = frame {
                header = self.apply_frame(link, &frame).await?;
                bytes = frame.len();
            }
            // Each acknowledgement covers those before it, so frames that are already here share one.
            while bytes < TURN_BYTES
                && !reader.read_buffer().is_empty()
                && let Some(Some(frame)) = reader.next().now_or_never()
            {
                let frame = frame?;
                header = self.apply_frame(link, &frame).await?;
                bytes += frame.len();
            }
            let ack = self.replicator.acknowledge(link, header, clock::monotonic());
            writer.send(Bytes::from(ack.encode())).await?;
            // While the disk is behind, no frames are read. The primary's writes then slow down, as they do for any
            // follower that lags. Its reads go on, since it renews its lease over the control connection.
            while self.persistence.is_congested() {
                sleep(CONGESTION_POLL).await;
            }
            if bytes >= TURN_BYTES {
                tokio::task::yield_now().await;
            }
            frame = tokio::select! {
                biased;
                frame = next_message(&mut reader, IDLE_TIMEOUT) => Some(frame?),
                () = self.await_sync(link), if self.replicator.keyspace.strict_disk().is_some() => None,
            };
        }
    }

    /// Returns once the disk has changes of this link that are yet to be acknowledged.
    async fn await_sync(&self, link: &Link) {
        loop {
            let changed = self.replicator.changed.notified();
            if self.replicator.has_synced_more(link) {
                return;
            }
            changed.await;
        }
    }

    async fn apply_frame(&self, link: &Link, mut frame: &[u8]) -> io::Result<FrameHeader> {
        let header = FrameHeader::decode(&mut frame).map_err(io::Error::other)?;
        // The link's last connection may have begun a large change, and the peer has reconnected for lack of an answer.
        self.finish_large_change(link).await;
        self.replicator.receive(link, header, frame).map_err(io::Error::other)?;
        self.finish_large_change(link).await;
        Ok(header)
    }

    async fn finish_large_change(&self, link: &Link) {
        while self.replicator.apply_step(link) {
            tokio::task::yield_now().await;
        }
    }

    fn heartbeat(&self) -> Duration {
        Duration::from_millis(self.views.settings(Settings::heartbeat_ms))
    }
}

async fn next_message(reader: &mut FrameReader, limit: Duration) -> io::Result<BytesMut> {
    timeout(limit, reader.next()).await?.ok_or(io::ErrorKind::UnexpectedEof)?
}
