//! Keeps the memory of gRPC messages in bounds.
//!
//! tonic reserves a message's declared length at once, and prost can decode it into forty times as much. So a request's
//! messages reach them only whole, and counted.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use axum::body::BodyDataStream;
use bytes::{Bytes, BytesMut};
use futures_util::StreamExt;
use http_body::Frame;
use prost::encoding::{DecodeContext, WireType, decode_key, decode_varint, skip_field};
use ringcache_base::Error;
use ringcache_base::limits::MAX_ARGS;
use ringcache_cluster::Views;
use ringcache_net::{Client, MemoryCharge};
use tonic::Status;
use tonic::body::Body;

const PREFIX_BYTES: usize = 5;
/// For a caller who has not logged in.
const SMALL_BYTES: usize = 16 << 10;
/// The largest command, or many small ones.
const MAX_FIELDS: usize = 2 * MAX_ARGS;
/// What a command takes in memory, counted in arguments.
const COMMAND_FIELDS: usize = 3;
const COUNTED_FROM_BYTES: usize = 1 << 20;
const HELD_FROM_BYTES: usize = 64 << 10;

#[derive(Clone, Copy)]
pub(super) struct Shape {
    /// Its fields are messages.
    pub(super) has_commands: bool,
    pub(super) is_small: bool,
}

struct Intake {
    chunks: BodyDataStream,
    partial: BytesMut,
    views: Arc<Views>,
    hold: MemoryCharge,
    shape: Shape,
}

pub(super) fn intake(body: Body, views: Arc<Views>, hold: MemoryCharge, shape: Shape) -> axum::body::Body {
    let intake =
        Intake { chunks: axum::body::Body::new(body).into_data_stream(), partial: BytesMut::new(), views, hold, shape };
    axum::body::Body::from_stream(futures_util::stream::try_unfold(intake, |mut intake| async move {
        Ok::<_, Status>(intake.next().await?.map(|messages| (messages, intake)))
    }))
}

impl Intake {
    async fn next(&mut self) -> Result<Option<Bytes>, Status> {
        loop {
            self.hold.set(self.partial.len());
            self.hold.await_turn().await;
            let chunk = match self.chunks.next().await {
                None if self.partial.is_empty() => return Ok(None),
                None => return Err(Status::invalid_argument("the last message is cut short")),
                Some(chunk) => chunk.map_err(|error| Status::from_error(error.into_inner()))?,
            };
            if self.partial.is_empty() && self.whole_bytes(&chunk)? == chunk.len() {
                return Ok(Some(chunk));
            }
            self.partial.extend_from_slice(&chunk);
            if let whole @ 1.. = self.whole_bytes(&self.partial)? {
                let rest = self.partial.split_off(whole)[..].into();
                return Ok(Some(std::mem::replace(&mut self.partial, rest).freeze()));
            }
        }
    }

    /// How many of the bytes are whole messages.
    fn whole_bytes(&self, bytes: &[u8]) -> Result<usize, Status> {
        let mut rest = bytes;
        while let Some((&[_, length @ ..], after)) = rest.split_first_chunk::<PREFIX_BYTES>() {
            let length = u32::from_be_bytes(length) as usize;
            if length > SMALL_BYTES {
                let limits = self.views.limits();
                if self.shape.is_small {
                    return Err(Status::unauthenticated(Error::NO_LOGIN.message));
                } else if length > limits.message_bytes() {
                    return Err(Status::out_of_range(Error::request_too_large(limits).message));
                }
            }
            let Some((message, after)) = after.split_at_checked(length) else { break };
            if length > COUNTED_FROM_BYTES && count_fields(message, self.shape.has_commands) > MAX_FIELDS {
                return Err(Status::out_of_range(format!("ERR a message is over the limit of {MAX_FIELDS} fields")));
            }
            rest = after;
        }
        Ok(bytes.len() - rest.len())
    }
}

/// Up to the first that is malformed, which prost will refuse.
fn count_fields(mut message: &[u8], has_commands: bool) -> usize {
    let mut count = 0;
    while count <= MAX_FIELDS
        && let Ok((tag, wire_type)) = decode_key(&mut message)
    {
        if has_commands && wire_type == WireType::LengthDelimited {
            let command = decode_varint(&mut message).ok().and_then(|length| message.split_off(..length as usize));
            let Some(command) = command else { break };
            count += COMMAND_FIELDS + count_fields(command, false);
        } else if skip_field(wire_type, tag, &mut message, DecodeContext::default()).is_ok() {
            count += 1;
        } else {
            break;
        }
    }
    count
}

/// Counts this much against the connection, if it is large.
pub(super) fn hold(client: &Arc<Client>, bytes: usize) -> Option<MemoryCharge> {
    let mut hold = (bytes >= HELD_FROM_BYTES).then(|| client.memory_charge())?;
    hold.set(bytes);
    Some(hold)
}

/// Counts a large piece of a response against its connection until it has been sent.
pub(super) fn outflow(body: Body, client: Arc<Client>) -> Body {
    Body::new(Outflow(body, client))
}

struct Outflow(Body, Arc<Client>);

struct Held {
    bytes: Bytes,
    _hold: MemoryCharge,
}

impl AsRef<[u8]> for Held {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl http_body::Body for Outflow {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        Pin::new(&mut self.0).poll_frame(context).map_ok(|frame| {
            frame.map_data(|bytes| match hold(&self.1, bytes.len()) {
                Some(hold) => Bytes::from_owner(Held { bytes, _hold: hold }),
                None => bytes,
            })
        })
    }

    fn is_end_stream(&self) -> bool {
        self.0.is_end_stream()
    }
}
