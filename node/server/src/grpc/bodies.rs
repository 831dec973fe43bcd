//! Keeps the memory of gRPC messages in bounds.
//!
//! tonic reserves a message's declared length at once, and prost can decode a message into forty times its size. So a
//! request's messages are passed on to them only when complete, and after a check of their size and number of fields.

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
/// A caller who has not logged in may send messages of at most this size.
const MAX_ANONYMOUS_BYTES: usize = 16 << 10;
/// A message may have this many fields, which is enough for the largest command or for many small ones.
const MAX_FIELDS: usize = 2 * MAX_ARGS;
/// A decoded command takes about as much memory as this many arguments.
const COMMAND_FIELDS: usize = 3;
const COUNT_FIELDS_ABOVE_BYTES: usize = 1 << 20;
const MIN_CHARGED_BYTES: usize = 64 << 10;

#[derive(Clone, Copy)]
pub(super) struct BodyRules {
    /// The message's fields are commands, whose own fields must be counted too.
    pub(super) has_commands: bool,
    pub(super) is_anonymous: bool,
}

struct RequestReader {
    chunks: BodyDataStream,
    partial: BytesMut,
    views: Arc<Views>,
    charge: MemoryCharge,
    rules: BodyRules,
}

pub(super) fn limit_request(body: Body, views: Arc<Views>, charge: MemoryCharge, rules: BodyRules) -> axum::body::Body {
    let reader = RequestReader {
        chunks: axum::body::Body::new(body).into_data_stream(),
        partial: BytesMut::new(),
        views,
        charge,
        rules,
    };
    axum::body::Body::from_stream(futures_util::stream::try_unfold(reader, |mut reader| async move {
        Ok::<_, Status>(reader.next().await?.map(|messages| (messages, reader)))
    }))
}

impl RequestReader {
    async fn next(&mut self) -> Result<Option<Bytes>, Status> {
        loop {
            self.charge.set(self.partial.len());
            self.charge.await_turn().await;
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

    /// Returns the length of the complete messages at the start of `bytes`. Fails if a message is over a limit.
    fn whole_bytes(&self, bytes: &[u8]) -> Result<usize, Status> {
        let mut rest = bytes;
        while let Some((&[_, length @ ..], after)) = rest.split_first_chunk::<PREFIX_BYTES>() {
            let length = u32::from_be_bytes(length) as usize;
            if length > MAX_ANONYMOUS_BYTES {
                let limits = self.views.limits();
                if self.rules.is_anonymous {
                    return Err(Status::unauthenticated(Error::NO_LOGIN.message));
                } else if length > limits.message_bytes() {
                    return Err(Status::out_of_range(Error::request_too_large(limits).message));
                }
            }
            let Some((message, after)) = after.split_at_checked(length) else { break };
            if length > COUNT_FIELDS_ABOVE_BYTES && count_fields(message, self.rules.has_commands) > MAX_FIELDS {
                return Err(Status::out_of_range(format!("ERR a message is over the limit of {MAX_FIELDS} fields")));
            }
            rest = after;
        }
        Ok(bytes.len() - rest.len())
    }
}

/// Counts a message's fields. It stops at the first malformed field, since prost will refuse the message there.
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

/// Charges `bytes` to the connection until the result is dropped. Small amounts are not charged.
pub(super) fn charge_if_large(client: &Arc<Client>, bytes: usize) -> Option<MemoryCharge> {
    let mut charge = (bytes >= MIN_CHARGED_BYTES).then(|| client.memory_charge())?;
    charge.set(bytes);
    Some(charge)
}

/// Counts a large piece of a response against its connection until it has been sent.
pub(super) fn charge_response(body: Body, client: Arc<Client>) -> Body {
    Body::new(ChargedBody(body, client))
}

struct ChargedBody(Body, Arc<Client>);

struct ChargedBytes {
    bytes: Bytes,
    _charge: MemoryCharge,
}

impl AsRef<[u8]> for ChargedBytes {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl http_body::Body for ChargedBody {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        Pin::new(&mut self.0).poll_frame(context).map_ok(|frame| {
            frame.map_data(|bytes| match charge_if_large(&self.1, bytes.len()) {
                Some(charge) => Bytes::from_owner(ChargedBytes { bytes, _charge: charge }),
                None => bytes,
            })
        })
    }

    fn is_end_stream(&self) -> bool {
        self.0.is_end_stream()
    }
}
