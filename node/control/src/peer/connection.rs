//! A connection between two nodes. Every message is a little-endian `u32` length and then that many bytes.

use std::io;

use bytes::{Bytes, BytesMut};
use futures_util::{SinkExt, StreamExt};
use ringcache_cluster::Level;
use ringcache_net::Stream;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::{ReadHalf, WriteHalf};
use tokio::runtime::Handle;
use tokio_util::codec::{Framed, FramedRead, FramedWrite, LengthDelimitedCodec, LengthDelimitedCodecError};

/// A caller that has not proved that it knows the secret can make a node buffer only this much.
pub(super) const MAX_HELLO_BYTES: usize = 4 << 10;
/// This leaves room for the map of a very large cluster.
pub(super) const MAX_CONTROL_BYTES: usize = 64 << 20;
/// A connection that is idle keeps buffers of at most this size.
const IDLE_BUFFER_BYTES: usize = 16 << 10;

pub type FrameReader = FramedRead<ReadHalf<Stream>, LengthDelimitedCodec>;
pub type FrameWriter = FramedWrite<WriteHalf<Stream>, LengthDelimitedCodec>;

pub struct Connection {
    frames: Framed<Stream, LengthDelimitedCodec>,
    /// The handshake has agreed on this version of the peer protocol.
    pub(super) protocol: Level,
}

fn codec(max_bytes: usize) -> LengthDelimitedCodec {
    LengthDelimitedCodec::builder().little_endian().max_frame_length(max_bytes).new_codec()
}

impl Connection {
    pub(super) fn new(stream: Stream, max_bytes: usize) -> Self {
        Self { frames: Framed::with_capacity(stream, codec(max_bytes), 1024), protocol: Level::FIRST }
    }

    pub(super) fn set_max_bytes(&mut self, max_bytes: usize) {
        self.frames.codec_mut().set_max_frame_length(max_bytes);
    }

    /// Sends a message as JSON.
    pub async fn send(&mut self, message: &impl Serialize) -> io::Result<()> {
        self.frames.send(Bytes::from(serde_json::to_vec(message)?)).await?;
        if self.frames.write_buffer().capacity() > IDLE_BUFFER_BYTES {
            *self.frames.write_buffer_mut() = BytesMut::new();
        }
        Ok(())
    }

    /// Receives a message as JSON.
    pub async fn receive<T: DeserializeOwned>(&mut self) -> io::Result<T> {
        let json: BytesMut = match self.frames.next().await.ok_or(io::ErrorKind::UnexpectedEof)? {
            Err(error) if error.get_ref().is_some_and(|cause| cause.is::<LengthDelimitedCodecError>()) => {
                return Err(io::Error::other("this is not a ringcache peer"));
            }
            frame => frame?,
        };
        if json.len() > IDLE_BUFFER_BYTES {
            *self.frames.read_buffer_mut() = self.frames.read_buffer()[..].into();
        }
        Ok(serde_json::from_slice(&json)?)
    }

    /// Has another runtime watch the socket from now on.
    pub fn move_to(&mut self, runtime: &Handle) -> io::Result<()> {
        self.frames.get_mut().move_to(runtime)
    }

    /// Turns the connection into a replication stream, whose messages are binary and at most this long.
    ///
    /// Nothing is lost from the read buffer: the caller sends no frame before it has been welcomed, and the callee
    /// sends nothing after its welcome but answers to frames.
    pub fn into_frames(self, max_bytes: usize) -> (FrameReader, FrameWriter) {
        let (reader, writer) = tokio::io::split(self.frames.into_inner());
        (FramedRead::with_capacity(reader, codec(max_bytes), 32 << 10), FramedWrite::new(writer, codec(max_bytes)))
    }
}
