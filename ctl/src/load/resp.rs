//! A caller with its own connection to a Redis-protocol server.

use std::io::{self, ErrorKind};
use std::time::Duration;

use bytes::{Buf, BytesMut};
use futures_util::future::try_join;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::net::tcp::ReadHalf;
use tokio::time::{sleep, timeout};

use super::resp_reply::{self, Reply};
use super::{Connection, Operation, Replies};
use crate::context::Context;
use crate::error::{Error, Result};
use crate::output::escape;

/// Keeps callers from spinning on a port that refuses at once.
const RECONNECT_DELAY: Duration = Duration::from_millis(50);
const READ_BYTES: usize = 16 << 10;

pub(super) struct Resp {
    address: String,
    /// The commands that open a connection, and their number.
    greeting: (Vec<u8>, usize),
    timeout: Duration,
    /// `None` after a failure, since replies that come late would be taken for those of later requests.
    stream: Option<TcpStream>,
    key: Vec<u8>,
    output: Vec<u8>,
    input: BytesMut,
}

impl Resp {
    pub(super) async fn connect(address: &str, context: &Context) -> Result<Self> {
        let (greeting, timeout) = (greeting(context)?, context.timeout);
        let stream = within(timeout, open(address, &greeting)).await.map_err(|error| {
            Error::Unreachable(format!("cannot use {address}: {error}; check that --resp is a Redis-protocol port"))
        })?;
        let (key, output, input) = Default::default();
        Ok(Self { address: address.into(), greeting, timeout, stream: Some(stream), key, output, input })
    }

    async fn round_trip(&mut self, expected: usize, replies: &mut Replies) -> io::Result<()> {
        let mut stream = match self.stream.take() {
            Some(stream) => stream,
            None => open(&self.address, &self.greeting).await?,
        };
        exchange(&mut stream, &self.output, &mut self.input, expected, replies).await?;
        self.stream = Some(stream);
        Ok(())
    }
}

impl Connection for Resp {
    async fn exchange(&mut self, operations: &[Operation], value: &[u8]) -> Replies {
        self.output.clear();
        for operation in operations {
            match operation {
                Operation::Get(key) => encode(&[b"GET", key.spell(&mut self.key)], &mut self.output),
                Operation::Set(key) => encode(&[b"SET", key.spell(&mut self.key), value], &mut self.output),
            }
        }
        let mut replies = Replies::default();
        if let Err(error) = within(self.timeout, self.round_trip(operations.len(), &mut replies)).await {
            replies.silence = Some(format!("{}: {error}", self.address));
            sleep(RECONNECT_DELAY).await;
        }
        replies
    }
}

async fn within<T>(limit: Duration, work: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    timeout(limit, work).await.unwrap_or_else(|_| Err(ErrorKind::TimedOut.into()))
}

/// Connects, and sees one reply, so that the wrong kind of port shows before the clock starts.
fn greeting(context: &Context) -> Result<(Vec<u8>, usize)> {
    let (mut commands, password) = (Vec::new(), context.login.password()?);
    password
        .iter()
        .for_each(|password| encode(&[b"AUTH", context.login.user.as_bytes(), password.as_bytes()], &mut commands));
    match context.db {
        // Not every server has SELECT.
        0 => encode(&[b"PING"], &mut commands),
        database => encode(&[b"SELECT", database.to_string().as_bytes()], &mut commands),
    }
    Ok((commands, 1 + usize::from(password.is_some())))
}

async fn open(address: &str, (greeting, commands): &(Vec<u8>, usize)) -> io::Result<TcpStream> {
    let (mut stream, mut replies) = (TcpStream::connect(address).await?, Replies::default());
    stream.set_nodelay(true)?;
    exchange(&mut stream, greeting, &mut BytesMut::new(), *commands, &mut replies).await?;
    replies.refusal.map_or(Ok(stream), |refusal| Err(io::Error::other(refusal)))
}

/// Reads while it writes: a server with bounded buffers takes no more requests until its replies are read.
async fn exchange(
    stream: &mut TcpStream,
    requests: &[u8],
    input: &mut BytesMut,
    expected: usize,
    replies: &mut Replies,
) -> io::Result<()> {
    input.clear();
    let (reader, mut writer) = stream.split();
    try_join(writer.write_all(requests), receive(reader, input, expected, replies)).await.map(drop)
}

async fn receive(
    mut reader: ReadHalf<'_>,
    input: &mut BytesMut,
    mut left: usize,
    replies: &mut Replies,
) -> io::Result<()> {
    while left > 0 {
        let Some((reply, length)) = resp_reply::parse(input)? else {
            input.reserve(READ_BYTES);
            if reader.read_buf(input).await? == 0 {
                return Err(io::Error::new(ErrorKind::UnexpectedEof, "the server closed the connection"));
            }
            continue;
        };
        match reply {
            Reply::Data => replies.hits += 1,
            Reply::Null => replies.misses += 1,
            Reply::Status => replies.writes += 1,
            Reply::Error(message) => drop(replies.refusal.get_or_insert_with(|| explain(message))),
        }
        input.advance(length);
        left -= 1;
    }
    Ok(())
}

fn explain(message: &[u8]) -> String {
    let hint = if message.starts_with(b"MOVED ") { " (redirects are not followed; use the plain port)" } else { "" };
    escape(message) + hint
}

fn encode(words: &[&[u8]], output: &mut Vec<u8>) {
    let header = |kind: u8, length: usize, output: &mut Vec<u8>| {
        output.push(kind);
        output.extend_from_slice(itoa::Buffer::new().format(length).as_bytes());
        output.extend_from_slice(b"\r\n");
    };
    header(b'*', words.len(), output);
    for word in words {
        header(b'$', word.len(), output);
        output.extend_from_slice(word);
        output.extend_from_slice(b"\r\n");
    }
}
