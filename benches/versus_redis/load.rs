//! A load that any of the servers can take: gets and sets of random keys, each connection waiting for its replies.

use std::io::Write;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use ringcache_proto::slot_of;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use crate::support::Result;
use crate::support::cores::Core;
use crate::support::server::{HOST, Server};
use crate::support::tools::{redis_cli, write_command};

const CONNECTIONS: usize = 48;

#[derive(Clone, Copy)]
pub(crate) struct Load {
    pub(crate) keys: u32,
    pub(crate) value_bytes: usize,
    pub(crate) write_share: f64,
    pub(crate) pipeline: usize,
    pub(crate) duration: Duration,
    /// The first letter of every key.
    pub(crate) family: u8,
}

/// Where some of the connections go.
#[derive(Clone)]
pub(crate) struct Door {
    port: u16,
    is_memcached: bool,
    tls: Option<TlsConnector>,
    /// The keys that it serves, if not all.
    keys: Option<Arc<[u32]>>,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Tally {
    pub(crate) hits: u64,
    pub(crate) misses: u64,
    pub(crate) writes: u64,
}

trait Stream: AsyncRead + AsyncWrite + Unpin {}
impl<T: AsyncRead + AsyncWrite + Unpin> Stream for T {}

impl Door {
    pub(crate) fn of(server: &Server) -> Self {
        Self { port: server.redis_port, is_memcached: server.is_memcached, tls: None, keys: None }
    }

    pub(crate) fn with_tls(self, tls: TlsConnector) -> Self {
        Self { tls: Some(tls), ..self }
    }

    /// One for each primary, as a cluster client would have.
    pub(crate) fn of_cluster(member: &Server, load: &Load) -> Result<Vec<Self>> {
        let mut ports: Vec<u16> = vec![0; ringcache_proto::SLOT_COUNT.into()];
        for line in redis_cli(member.cluster_port, &["CLUSTER", "NODES"])?.lines() {
            let fields: Vec<&str> = line.split(' ').collect();
            let port: u16 = fields[1].split(['@', ':']).nth(1).ok_or("a node has no port")?.parse()?;
            for range in &fields[8..] {
                let (first, last) = range.split_once('-').unwrap_or((range, range));
                ports[first.parse()?..=last.parse()?].fill(port);
            }
        }
        let mut keys: std::collections::BTreeMap<u16, Vec<u32>> = Default::default();
        (0..load.keys).for_each(|key| keys.entry(ports[usize::from(slot_of(&load.key(key)))]).or_default().push(key));
        Ok(keys.into_iter().map(|(port, keys)| Self { port, keys: Some(keys.into()), ..Self::of(member) }).collect())
    }

    async fn open(&self) -> Result<Box<dyn Stream>> {
        let stream = TcpStream::connect((HOST, self.port)).await?;
        stream.set_nodelay(true)?;
        Ok(match &self.tls {
            Some(tls) => Box::new(tls.connect(HOST.try_into()?, stream).await?),
            None => Box::new(stream),
        })
    }
}

impl Load {
    pub(crate) const MIXED: Self = Self {
        keys: 1_000_000,
        value_bytes: 100,
        write_share: 0.1,
        pipeline: 32,
        duration: Duration::from_secs(2),
        family: b'k',
    };

    pub(crate) fn key(&self, number: u32) -> [u8; 16] {
        let mut key = *b"key:000000000000";
        key[0] = self.family;
        key[6..].iter_mut().rev().fold(number, |rest, digit| {
            *digit += (rest % 10) as u8;
            rest / 10
        });
        key
    }

    /// Writes every key once.
    pub(crate) fn fill(&self, doors: &[Door]) -> Result<()> {
        let (value, batch) = (vec![b'v'; self.value_bytes], ((64 << 10) / self.value_bytes).max(1));
        on_load_core(async {
            for door in doors {
                let (mut stream, mut requests, mut replies) = (door.open().await?, Vec::new(), Vec::new());
                let keys: Arc<[u32]> = door.keys.clone().unwrap_or_else(|| (0..self.keys).collect());
                for keys in keys.chunks(batch) {
                    keys.iter().try_for_each(|&key| encode(door, &self.key(key), Some(&value), &mut requests))?;
                    exchange(&mut stream, &mut requests, keys.len(), &mut replies, &mut Tally::default()).await?;
                }
            }
            Ok(())
        })
    }

    pub(crate) fn run(&self, doors: &[Door]) -> Result<Tally> {
        let (value, end) = (vec![b'v'; self.value_bytes], Instant::now() + self.duration);
        let call = async |door: &Door| -> Result<Tally> {
            let (mut stream, mut random) = (door.open().await?, SmallRng::from_rng(&mut rand::rng()));
            let (mut requests, mut replies, mut tally) = (Vec::new(), Vec::new(), Tally::default());
            while Instant::now() < end {
                for _ in 0..self.pipeline {
                    let key = match &door.keys {
                        Some(keys) => keys[random.random_range(0..keys.len())],
                        None => random.random_range(0..self.keys),
                    };
                    encode(
                        door,
                        &self.key(key),
                        random.random_bool(self.write_share).then_some(&value),
                        &mut requests,
                    )?;
                }
                exchange(&mut stream, &mut requests, self.pipeline, &mut replies, &mut tally).await?;
            }
            Ok(tally)
        };
        let callers: futures_util::stream::FuturesUnordered<_> =
            doors.iter().cycle().take(CONNECTIONS).map(call).collect();
        on_load_core(futures_util::TryStreamExt::try_fold(callers, Tally::default(), async |all, one| {
            Ok(Tally { hits: all.hits + one.hits, misses: all.misses + one.misses, writes: all.writes + one.writes })
        }))
    }

    /// Requests for each second of all these servers' CPU, once they have every key.
    pub(crate) fn efficiency(&self, servers: &[Server], doors: &[Door]) -> Result<f64> {
        let cpu_seconds = || servers.iter().map(|server| server.process.cpu_seconds()).sum::<Result<f64>>();
        let before = cpu_seconds()?;
        match self.run(doors)? {
            Tally { misses: 0, hits, writes } => Ok((hits + writes) as f64 / (cpu_seconds()? - before)),
            Tally { misses, .. } => Err(format!("{misses} reads missed").into()),
        }
    }
}

pub(crate) fn on_load_core<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    Core::Load.run(|| tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(work))
}

/// memcached gets its meta commands, since it answers each plain `get` of a pipeline with a write of its own.
fn encode(door: &Door, key: &[u8], value: Option<&[u8]>, out: &mut Vec<u8>) -> std::io::Result<()> {
    match (door.is_memcached, value) {
        (false, None) => write_command(out, &[b"GET", key]),
        (false, Some(value)) => write_command(out, &[b"SET", key, value]),
        (true, None) => [b"mg ", key, b" v\r\n"].iter().try_for_each(|part| Write::write_all(out, part)),
        (true, Some(value)) => {
            let length = format!(" {}\r\n", value.len());
            [b"ms ", key, length.as_bytes(), value, b"\r\n"].iter().try_for_each(|part| Write::write_all(out, part))
        }
    }
}

async fn exchange(
    stream: &mut Box<dyn Stream>,
    requests: &mut Vec<u8>,
    mut owed: usize,
    replies: &mut Vec<u8>,
    tally: &mut Tally,
) -> Result<()> {
    stream.write_all(requests).await?;
    stream.flush().await?;
    requests.clear();
    replies.clear();
    let mut start = 0;
    while owed > 0 {
        if let Some(length) = tally.count(&replies[start..])? {
            (start, owed) = (start + length, owed - 1);
            continue;
        }
        replies.reserve(64 << 10);
        if stream.read_buf(replies).await? == 0 {
            return Err("the server closed the connection".into());
        }
    }
    Ok(())
}

impl Tally {
    /// Counts the first reply, in either protocol, and returns its length. `None` if it is not whole yet.
    pub(crate) fn count(&mut self, bytes: &[u8]) -> Result<Option<usize>> {
        let Some(end) = bytes.iter().position(|&byte| byte == b'\n') else { return Ok(None) };
        let line = str::from_utf8(&bytes[..end - 1])?;
        let (counter, more) = match line.as_bytes() {
            b"+OK" | b"HD" => (&mut self.writes, 0),
            b"$-1" | b"EN" => (&mut self.misses, 0),
            [b'$', ..] => (&mut self.hits, line[1..].parse::<usize>()? + "\r\n".len()),
            [b'V', b'A', ..] => (&mut self.hits, line[2..].trim().parse::<usize>()? + "\r\n".len()),
            _ => return Err(format!("the server answered {line}").into()),
        };
        let length = Some(end + 1 + more).filter(|&length| length <= bytes.len());
        *counter += u64::from(length.is_some());
        Ok(length)
    }
}
